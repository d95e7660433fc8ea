"""Describe the public interface, one line for each name, and find what a change of it breaks."""

import ast
import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import click

import msdacvx as mx
from msdacvx.cli import main
from tests.release import cases
from tests.release.inputs import RELEASES, SAVED, arrays, table


def read_pinned(release):
    lines = (SAVED / release / "api.txt").read_text(encoding="utf-8").splitlines()
    return dict(line.split(": ", 1) for line in lines if not line.startswith("#"))


def describe(release=RELEASES[-1]):
    """Returned objects go under the call that gives them, so their classes are free to move."""
    lines, modules, returned = {}, [mx, mx.theory, mx.plots, mx.formulations], _returned()
    if release != "cb4b581":
        modules.append(mx.testing)
        returned |= _returned_since_b829b0a()
    for module in modules:
        prefix = module.__name__.replace("msdacvx", "mx")
        for name in _exported(module):
            lines |= describe_name(f"{prefix}.{name}", getattr(module, name))
    for name, value in returned.items():
        lines |= describe_members(name, value)
    return lines | describe_command("msdacvx", main)


def _exported(module):
    if hasattr(module, "__all__"):
        return sorted(module.__all__)
    return [
        name
        for name, value in sorted(vars(module).items())
        if not name.startswith("_") and getattr(value, "__module__", None) == module.__name__
    ]


def _returned():
    (X, y), (wide_X, wide_y), two, theory = table("tall"), arrays("wide"), arrays("two"), mx.theory
    problem, wide = mx.Problem.from_data(X, y), mx.Problem.from_data(wide_X, wide_y)
    solution, population = mx.solve(problem, 0.5), theory.paper_model(1, p=20)
    model, floor, penalty_check = (
        mx.MSDA(0.5).fit(X, y),
        mx.lambda_floor(wide),
        mx.check_penalty(mx.GroupLasso()),
    )
    with tempfile.TemporaryDirectory() as folder:
        mx.save_model(model, file := Path(folder, "model.json"), X, y)
        loaded, check = mx.load_model(file), mx.check_model(file, X, y)
    return {
        "mx.Problem": problem,
        "mx.Solution": solution,
        "mx.Certificate": solution.certificate,
        "mx.Path": mx.solve_path(problem, n_lambdas=3),
        "mx.Floor": floor,
        "mx.Proof": mx.prove(X, y, solution),
        "mx.Dataset": mx.read_table(SAVED / "tall.csv", "label"),
        "mx.UnboundedError": mx.UnboundedError("message"),
        "mx.InfeasibleError": mx.InfeasibleError("message"),
        "mx.MSDA": model,
        "mx.MSDACV": mx.MSDACV(3, n_lambdas=3).fit(X, y),
        **{f"mx.{name}": getattr(mx, name)().fit(*two) for name in ("LPD", "ROAD", "DSDA")},
        "mx.SparseOptimalScoring": mx.SparseOptimalScoring().fit(X, y),
        "mx.PenalizedFisher": mx.PenalizedFisher().fit(X, y),
        "mx.GroupElasticNet": mx.GroupElasticNet(0.1),
        "mx.SparseGroupLasso": mx.SparseGroupLasso(0.5),
        **{
            f"mx.{name}": getattr(mx, name)()
            for name in ("GroupLasso", "GroupLinf", "AdaptiveGroupLasso", "GroupSCAD", "GroupMCP")
        },
        "mx.load_model()": loaded,
        "mx.check_model()": check,
        "mx.check_penalty()": penalty_check,
        "mx.check_penalty().findings[0]": penalty_check.findings[0],
        "mx.prove_unbounded()": mx.prove_unbounded(wide_X, wide_y, floor.lower / 2),
        "mx.formulations.Formulation": mx.formulations.msda(problem, 0.5),
        "mx.theory.Population": population,
        "mx.theory.Autoregressive": theory.Autoregressive(4, 0.5),
        "mx.theory.CompoundSymmetric": theory.CompoundSymmetric(4, 0.5),
        "mx.theory.check_c0()": theory.check_c0(population),
        "mx.theory.check_equivalence()": theory.check_equivalence(*two, 0.5),
        "mx.theory.check_oracle()": theory.check_oracle(problem, [0, 1], 0.5),
        "mx.theory.check_theorem1()": theory.check_theorem1(population, 0.1, 1e-4),
        "mx.theory.constants()": theory.constants(population),
        "mx.theory.oracle_range()": theory.oracle_range(problem, [0, 1], n_lambdas=5),
        "mx.theory.prove_c0()": theory.prove_c0(population),
        "mx.theory.regularity()": theory.regularity(population, 100),
    }


def _returned_since_b829b0a():
    names = {
        "mx.certify_path()": "path_certificate",
        "mx.compare()": "comparison",
        "mx.knots()": "knots",
        "mx.testing.Case": "case",
        "mx.testing.Result": "case_result",
        "mx.testing.SolverReport": "solver_report",
        "mx.theory.find_counterexample()": "counterexample",
        "mx.theory.recovery_probability()": "recovery_probability",
    }
    return {
        **{call: cases.OTHERS[name][0]() for call, name in names.items()},
        "mx.AutoMSDA": mx.AutoMSDA(3).fit(*table("tall")),
        "mx.GeneSetLasso": mx.GeneSetLasso([[0, 1]]),
        "mx.GroupSLOPE": mx.GroupSLOPE([2, 1]),
    }


def public_classes():
    return {
        f"{module.__name__}.{name}": value
        for module in (mx, mx.theory, mx.formulations, mx.testing)
        for name in _exported(module)
        if inspect.isclass(value := getattr(module, name))
    }


def describe_name(name, value):
    if inspect.ismodule(value):
        return {name: "module"}
    if not inspect.isclass(value):
        return {name: _signature(value) if callable(value) else "attribute"}
    lines = {name: "class"}
    if issubclass(value, BaseException):
        bases = (base.__name__ for base in value.__mro__ if base.__module__ == "builtins")
        lines[f"{name} bases"] = f"set {json.dumps(list(bases))}"
    if inspect.isfunction(value.__init__):
        parameters = inspect.signature(value).parameters.values()
        # A constructor that needs a private argument is not for users.
        if not any(p.name.startswith("_") and p.default is p.empty for p in parameters):
            lines[f"{name}.__init__"] = _signature(value)
    return lines | describe_members(name, value)


def describe_members(name, value):
    cls, lines = value if inspect.isclass(value) else type(value), {}
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    if fields := [f for f in getattr(cls, "_fields", fields) if not f.startswith("_")]:
        lines[f"{name} fields"] = f"list {json.dumps(fields)}"
    for member in dir(value):
        owner = next((base for base in cls.__mro__ if member in vars(base)), cls)
        protocol = member in ("__len__", "__getitem__", "__iter__")
        # These two groups vary with the versions of Python and scikit-learn.
        if owner.__module__ == "builtins" or member.endswith("_request"):
            continue
        if member.startswith("_") and not protocol:
            continue
        found = vars(owner).get(member)
        if not (inspect.isfunction(found) or isinstance(found, classmethod | staticmethod)):
            lines[f"{name}.{member}"] = "attribute"
        elif protocol or owner.__module__.startswith(("sklearn", "collections")):
            lines[f"{name}.{member}"] = "method"
        else:
            lines[f"{name}.{member}"] = _signature(getattr(cls, member))
    return lines


def _signature(function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    return str(inspect.Signature(parameters)).replace("<factory>", "...")


def describe_command(name, command):
    arguments = [p.name for p in command.params if isinstance(p, click.Argument)]
    required = [p.opts[0] for p in command.params if p.required]
    lines = {
        name: "command",
        f"{name} arguments": f"list {json.dumps(arguments)}",
        f"{name} requires": f"at most {json.dumps(required)}",
    }
    for parameter in command.params:
        info = parameter.to_info_dict()
        kind = "flag" if info.get("is_flag") else info["type"]["param_type"].lower()
        default = bool(info["default"]) if kind == "flag" else info["default"]
        repeats = ", repeats" if info["multiple"] or info["nargs"] != 1 else ""
        for flag in (*parameter.opts, *parameter.secondary_opts):
            lines[f"{name} {flag}"] = f"{kind}, default {default!r}{repeats}"
            if "choices" in info["type"]:
                lines[f"{name} {flag} choices"] = f"set {json.dumps(list(info['type']['choices']))}"
    for word, child in getattr(command, "commands", {}).items():
        lines |= describe_command(f"{name} {word}", child)
    return lines


def breaks(pinned, current):
    return [
        f"{name} was {old}, and is {current.get(name, 'gone')}"
        for name, old in pinned.items()
        if name not in current or not _compatible(old, current[name])
    ]


def _compatible(old, new):
    if old.startswith("(") and new.startswith("("):
        return _accepts_the_same_calls(old, new)
    if old == "method":
        return new == old or new.startswith("(")
    rules = {
        "set ": lambda before, after: set(before) <= set(after),
        "list ": lambda before, after: after[: len(before)] == before,
        "at most ": lambda before, after: set(after) <= set(before),
    }
    for word, rule in rules.items():
        if old.startswith(word) and new.startswith(word):
            return rule(json.loads(old.removeprefix(word)), json.loads(new.removeprefix(word)))
    return old == new


def _accepts_the_same_calls(old, new):
    (old_order, old_defaults), (new_order, new_defaults) = _parameters(old), _parameters(new)
    added = new_defaults.keys() - old_defaults.keys()
    return (
        new_order[: len(old_order)] == old_order
        and old_defaults.keys() <= new_defaults.keys()
        and all(default in (None, new_defaults[name]) for name, default in old_defaults.items())
        and all(new_defaults[name] is not None for name in added)
    )


def _parameters(signature):
    """The positional names, and the default of each that can be named: None if it is required."""
    parsed = ast.parse(f"def f{signature}: ...").body[0].args
    order = [parameter.arg for parameter in parsed.posonlyargs + parsed.args]
    names = order + [parameter.arg for parameter in parsed.kwonlyargs]
    values = [None] * (len(order) - len(parsed.defaults)) + parsed.defaults + parsed.kw_defaults
    defaults = {name: v and ast.unparse(v) for name, v in zip(names, values, strict=True)}
    for parameter in parsed.posonlyargs:
        defaults[f"{parameter.arg}/"] = defaults.pop(parameter.arg)
    stars = {"*": parsed.vararg, "**": parsed.kwarg}
    return order, defaults | {star: "..." for star, present in stars.items() if present}
