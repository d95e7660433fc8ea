import re

import matplotlib.pyplot as plt
import pytest

import msdacvx as mx
from msdacvx.cli import main
from tests.helpers import ROOT
from verification.gallery import EXAMPLE

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLE.findall(page.read_text("utf-8")))
    assert "assert " in code, "a page's examples must check their own results"
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    plt.close("all")
    if page.parent.name == "gallery":
        assert (tmp_path / page.with_suffix(".png").name).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name_and_flag():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    commands = [*main.commands.values(), *main.commands["suite"].commands.values()]
    flags = [option.opts[0] for command in commands for option in command.params]
    names = [*mx.__all__, *(f"plots.{name}" for name in mx.plots.__all__)]
    names += [flag for flag in flags if flag.startswith("--")]
    assert [name for name in names if f"`{name}" not in text] == []


def test_the_api_page_lists_every_public_name():
    listed = (ROOT / "docs" / "api.md").read_text("utf-8").split()
    modules = ["formulations", "inference", "moments", "plots", "testing", "theory"]
    names = [name for name in mx.__all__ if name not in modules]
    names += [f"{module}.{name}" for module in modules for name in getattr(mx, module).__all__]
    assert [name for name in names if name not in listed] == []


def test_the_tutorial_takes_both_tiers_in_twenty_lines():
    tutorial = "".join(EXAMPLE.findall((ROOT / "docs" / "penalties.md").read_text("utf-8"))[:2])
    assert "def prox" in tutorial and len([line for line in tutorial.splitlines() if line]) <= 20
