"""The manual's examples and the notebooks run as they stand."""

import re
import runpy

import pytest
from pages import PAGES, ROOT, blocks, printed, shown

import hybrid_lchs as hl

_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d*)?(?:e[+-]\d+)?")


def wording(output):
    """An output without its figures, which another machine's last digits may change."""
    return "".join(_NUMBER.sub("#", output).split())


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|sh)")], ids=lambda p: p.name
)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path):
    script = "\n".join(blocks(page, "python"))
    for needed in re.findall(r"^from (qiskit\w*|dask)", script, re.MULTILINE):
        pytest.importorskip(needed)
    for output, on_page in zip(printed(page, tmp_path), shown(page), strict=True):
        assert on_page is None or wording(output) == wording(on_page)


@pytest.mark.slow
def test_the_examples_of_how_to_add_to_the_package(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(ROOT / "tests" / "extending.py"))["result"].compare().within_interval


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("demos/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND")

    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0


def anchors(page):
    """The anchors that a Git host gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"


def test_every_public_name_loads_and_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for module in hl, hl.kernels, hl.models:
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert re.search(rf"\b{name}\b", manual), name
