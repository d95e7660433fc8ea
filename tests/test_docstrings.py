"""The whole public API has numpydoc docstrings. `pytest msdacvx` runs their examples.

A method, property or field with no description is left out of the manual, and so is private.
"""

import doctest
import inspect
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import get_type_hints

import pytest
from numpydoc.docscrape import get_doc_object
from numpydoc.validate import validate

import msdacvx as mx

# numpydoc's codes. Those on capital letters are left out, since a sentence may open with λ.
SUMMARY = {"GL03", "GL05", "GL06", "GL07", "GL08", "SS01", "SS03", "SS04", "SS06"}
PARAMETERS = {"PR01", "PR02", "PR03", "PR04", "PR05", "PR07", "PR09", "PR10"}
RETURNS = {"RT01", "RT02", "RT03", "RT05"}


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").partition(".")[0] == "msdacvx"


def exported(module):
    """Functions and classes, with the classes that the functions return."""
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from exported(thing)
        elif callable(thing):
            yield thing
            if inspect.isfunction(thing) and is_ours(result := get_type_hints(thing)["return"]):
                yield result


def members(cls):
    """Documented methods and properties, inherited ones too, unless they are another package's."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if isinstance(member, property | cached_property):
            member = member.fget if isinstance(member, property) else member.func
        elif isinstance(member, classmethod | staticmethod):
            member = getattr(cls, name)
        if inspect.isroutine(member) and is_ours(member) and not name.startswith("_"):
            # An override with no docstring shows its parent's, so that is the one to check.
            overridden = [vars(parent)[name] for parent in cls.__mro__ if name in vars(parent)]
            if documented := [each for each in (member, *overridden) if each.__doc__]:
                yield documented[0]


def by_name(things):
    return {f"{thing.__module__}.{thing.__qualname__}": thing for thing in things}


EXPORTED = by_name(exported(mx))
MEMBERS = by_name(m for cls in EXPORTED.values() if inspect.isclass(cls) for m in members(cls))


def faults(thing, checks):
    errors = validate(get_doc_object(thing))["errors"]
    return {code: message for code, message in errors if code in checks}


def member_faults(member):
    """A property, or a method with no arguments, needs only a summary."""
    takes_arguments = set(inspect.signature(member).parameters) - {"self"}
    return faults(member, SUMMARY | PARAMETERS | RETURNS if takes_arguments else SUMMARY)


def exported_faults(thing):
    doc, checks = get_doc_object(thing), SUMMARY | PARAMETERS | RETURNS
    # A result is read and not built, so it lists its fields as attributes.
    is_result = is_dataclass(thing) and not doc["Parameters"]
    found = faults(thing, SUMMARY if is_result else checks)
    if is_result:
        listed = {name for item in doc["Attributes"] if item.desc for name in item.name.split(", ")}
        present = {field.name for field in fields(thing)}
        if absent := listed - present - set(dir(thing)):
            found["attributes"] = f"Attributes {absent} do not exist"
        elif not listed and any(not name.startswith("_") for name in present):
            found["attributes"] = "No attribute is described"
    examples = doctest.DocTestParser().get_examples("\n".join(doc["Examples"]))
    if not thing.__doc__ or not any(example.want for example in examples):
        found["example"] = "It has no example of its own that shows a result"
    return found


@pytest.mark.parametrize("name", EXPORTED)
def test_functions_and_classes_are_documented(name):
    assert not exported_faults(EXPORTED[name])


@pytest.mark.parametrize("name", MEMBERS)
def test_methods_and_properties_are_documented(name):
    assert not member_faults(MEMBERS[name])


def test_the_search_reaches_each_kind_of_public_name():
    found = {thing.__qualname__ for thing in (EXPORTED | MEMBERS).values()}
    assert {"solve", "paper_model", "cv_curve", "Formulation", "ModelCheck", "C0Check"} <= found
    assert {"Problem.from_data", "Problem.delta_size", "Path.lambdas", "MSDA.fit"} <= found
    assert "ProjectionClassifier.predict" in found
    assert "ClassifierMixin.score" not in found


GOOD = """Double a number.

Parameters
----------
x : float
    Any number.

Returns
-------
float
    Twice that.

Examples
--------
>>> double(2)
4
"""


@pytest.mark.parametrize(
    ("docstring", "expected"),
    [
        (GOOD, set()),
        (None, {"GL08", "example"}),
        ("Double a number.", {"PR01", "RT01", "example"}),
        (GOOD.replace("x : float", "y : float"), {"PR01", "PR02"}),
        (GOOD.replace("x : float", "x"), {"PR04"}),
        (GOOD.replace("    Any number.\n", ""), {"PR07"}),
        (GOOD.replace("    Twice that.\n", ""), {"RT03"}),
        (GOOD.replace("\n4\n", "\n"), {"example"}),
    ],
    ids=["good", "none", "summary", "misnamed", "untyped", "parameter", "result", "example"],
)
def test_a_bad_docstring_is_refused(docstring, expected):
    def double(x):
        return 2 * x

    double.__doc__ = docstring
    assert set(exported_faults(double)) == expected
    assert set(member_faults(double)) == expected - {"example"}


def test_a_result_that_describes_an_absent_field_is_refused():
    @dataclass
    class Result:
        """A result.

        Attributes
        ----------
        low : float
            The lower end.
        """

        high: float

    assert exported_faults(Result)["attributes"] == "Attributes {'low'} do not exist"
