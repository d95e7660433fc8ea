import re
from importlib.util import find_spec

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import msdacvx as mx
from msdacvx.cli import main
from tests.helpers import ROOT, shared_file
from verification import ledger
from verification.benchmarks.__main__ import SECTIONS
from verification.gallery import BLOCK, run_examples

PAGES = [ROOT / "README.md"]
PAGES += sorted(page for name in ("docs", "verification") for page in (ROOT / name).rglob("*.md"))
SOURCES = [path for name in ("msdacvx", "verification") for path in (ROOT / name).rglob("*.py*")]


def read(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def python_blocks(text):
    return [code for language, code in BLOCK.findall(text) if language == "python"]


def write_stem_cells():
    """The tutorial's files, from a copy of its data that has no names and no studies."""
    X = pd.read_csv(shared_file("data/more/stemcells.csv.gz"))
    y = X.pop("class")
    table = pd.DataFrame(X.to_numpy().T).add_prefix("ENSG", axis=0).add_prefix("sample")
    table.to_csv("expression.csv")
    sheet = {
        "sample": table.columns,
        "cell_type": np.array(["Fibroblast", "hESC", "hiPS"])[y],
        "study": np.repeat([1, 3, 2, 4], [38, 21, 51, 15]),
    }
    pd.DataFrame(sheet).to_csv("samples.csv", index=False)


def write_counts():
    """The README's files: two samples from each of 24 patients, in two batches."""
    rng, patient = np.random.default_rng(0), np.arange(48) // 2
    sheet = {"diagnosis": np.array(["colitis", "healthy"])[patient % 2], "patient": patient}
    sheet = pd.DataFrame(sheet | {"batch": rng.choice(["May", "June"], 48)}).add_prefix("s", axis=0)
    means = np.exp(rng.normal(5, 1, (200, 1)) + rng.normal(0, 0.3, (200, 24))[:, patient])
    means[:10] *= 1 + patient % 2
    counts = pd.DataFrame(rng.poisson(means), columns=sheet.index).add_prefix("gene", axis=0)
    counts.to_csv("counts.tsv", sep="\t")
    sheet.to_csv("samples.csv", index_label="sample")


def is_excerpt(shown, output):
    """Whether the output is as shown, apart from spacing, the genes' numbers and any "..."."""
    shown, output = (" ".join(re.sub(r"ENSG\d+", "", text).split()) for text in (shown, output))
    pattern = ".*".join(re.escape(part.strip()) for part in shown.split("..."))
    return re.fullmatch(pattern, output) is not None


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "".join(python_blocks(page.read_text("utf-8")))
    assert "assert " in code, "a page's examples must check their own results"
    if page.stem == "stem-cells":
        write_stem_cells()
    if page == ROOT / "README.md":
        write_counts()
    namespace = {"__name__": "__main__"}
    for shown, output in run_examples(page, namespace):
        assert is_excerpt(shown, output), output
    plt.close("all")
    for picture in re.findall(r'savefig\("(.*?)"', code):
        assert (tmp_path / picture).exists() and f"{picture})" in page.read_text("utf-8")
    if page.stem == "CONTRIBUTING":  # Its last example is a claim, which nothing has called yet.
        namespace["check"](namespace["right"])
        with pytest.raises(ledger.Refuted):
            namespace["check"](namespace["wrong"])


def test_other_output_is_noticed():
    assert is_excerpt("a 1\n...\n", "a  1\nb 2\n")
    assert not is_excerpt("a 1\n...\n", "a 2\nb 2\n")
    assert not is_excerpt("a 1\n", "a 1\nb 2\n")


def test_a_command_that_fails_is_noticed(tmp_path):
    (tmp_path / "page.md").write_text("```sh\nmsdacvx fit absent.csv\n```\n")
    with pytest.raises(RuntimeError, match="absent.csv"):
        list(run_examples(tmp_path / "page.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def missing_names(text):
    """The project's files, and the commands of `verification`, that a text names in vain."""
    paths = re.findall(r"(?<![\w/.])((?:msdacvx|tests|verification|docs|\.ci)/[\w./-]*[\w/])", text)
    missing = [path for path in paths if not (ROOT / path).exists()]
    # A file may also be named by the end of its path.
    for ending in re.findall(r"`([\w./-]+\.(?:pyi?|toml))`", text):
        if not (ROOT / ending).exists() and not any(path.match(ending) for path in SOURCES):
            missing.append(ending)
    for module, words in re.findall(
        r"python -m (verification[\w.]*\w|verification)([ a-z_\d]*)", text
    ):
        known = {"verification": ledger.discover(), "verification.benchmarks": SECTIONS}.get(module)
        if not module.endswith("NAME") and find_spec(module) is None:
            missing.append(module)
        missing += [word for word in words.split() if known and word not in known]
    return sorted(set(missing))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_every_file_that_the_manual_names_exists(page):
    assert missing_names(page.read_text("utf-8")) == []


def test_a_missing_file_is_noticed():
    text = """`msdacvx/proofs/`, `driver.py`, `solvers/gone.py`, tests/gone.py, `pyproject.toml`,
    `python -m verification.gone`, `python -m verification.benchmarks peers waits`"""
    expected = ["msdacvx/proofs/", "solvers/gone.py", "tests/gone.py", "verification.gone", "waits"]
    assert missing_names(text) == expected


def test_every_page_that_the_code_names_exists():
    code = "".join(path.read_text("utf-8") for path in SOURCES if path.suffix == ".py")
    names = set(re.findall(r"(?:docs|verification)/[\w/-]+\.md", code))
    assert names and [name for name in names if not (ROOT / name).exists()] == []


def test_every_flag_has_help_and_every_benchmark_a_section():
    commands = [*main.commands.values(), *main.commands["suite"].commands.values()]
    flags = [each for command in commands for each in command.params if each.opts[0][0] == "-"]
    assert [flag.opts for flag in flags if not flag.help] == []
    page = (ROOT / "verification/benchmarks/README.md").read_text("utf-8")
    assert [name for name in SECTIONS if f"benchmarks {name}`" not in page] == []


def test_the_api_page_lists_every_public_name():
    listed = read("api.md").split()
    modules = ["formulations", "inference", "moments", "plots", "testing", "theory"]
    names = [name for name in mx.__all__ if name not in modules]
    names += [f"{module}.{name}" for module in modules for name in getattr(mx, module).__all__]
    assert [name for name in names if name not in listed] == []


def test_a_penalty_and_its_prox_take_twenty_lines():
    code = "".join(python_blocks(read("penalties.md"))[:2])
    assert "def prox" in code and len([line for line in code.splitlines() if line]) <= 20
