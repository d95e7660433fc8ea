"""What editors, type checkers and installers see of the package."""

import ast
import inspect
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
from click.testing import CliRunner

import msdacvx as mx
from msdacvx.cli import main
from tests.helpers import ROOT

STUB = ast.parse(Path(mx.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
IMPORTS = [
    (node.module, alias)
    for node in STUB.body
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
]


def test_the_stub_exports_every_public_name():
    # A stub exports only what it imports as `name as name`.
    assert sorted(alias.name for _, alias in IMPORTS if alias.asname == alias.name) == mx.__all__
    # A __getattr__ there would give every misspelt name a type.
    assert not any(isinstance(node, ast.FunctionDef) for node in STUB.body)
    assert Path(mx.__file__).with_name("py.typed").exists()


def test_every_name_in_the_stub_leads_to_an_annotated_definition():
    for module, alias in IMPORTS:
        value = getattr(mx, alias.name)
        if module is None:
            assert value is import_module(f"msdacvx.{alias.name}")
            continue
        assert value is vars(import_module(f"msdacvx.{module}"))[alias.name]
        if not inspect.isclass(value):
            wanted = {*inspect.signature(value).parameters, "return"}
            assert inspect.get_annotations(value).keys() == wanted, alias.name


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="slove"):
        _ = mx.slove


def test_importing_loads_no_heavy_dependency():
    code = "import sys, msdacvx; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "msdacvx" in loaded and not {"numpy", "numba", "cvxpy", "sklearn"} & set(loaded)


def test_the_version_has_one_source():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    source = (ROOT / settings["tool"]["hatch"]["version"]["path"]).read_text(encoding="utf-8")
    assert "version" in settings["project"]["dynamic"]
    assert f'__version__ = "{mx.__version__}"' in source
    assert CliRunner().invoke(main, ["--version"]).output.split()[-1] == mx.__version__


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [project["optional-dependencies"][name] for name in ("h5ad", "parquet")]
    declared = {
        each.split(">=")[0] for group in (project["dependencies"], *extras) for each in group
    }
    nodes = [
        node
        for path in (ROOT / "msdacvx").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    packages = {module.split(".")[0] for module in modules} - {*sys.stdlib_module_names, "msdacvx"}
    names = {"flint": "python-flint", "sklearn": "scikit-learn"}
    assert {names.get(package, package.replace("_", "-")) for package in packages} <= declared
    assert not [module for module in modules if module.startswith("numba.core")]
    # joblib's own Parallel would not carry scikit-learn's configuration to the workers.
    used = {ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute | ast.ImportFrom)}
    assert {each for each in used if "joblib" in each} <= {"joblib.hash"}
