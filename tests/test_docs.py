"""The manual's code runs, and what it names exists."""

import re

import nbclient
import nbformat
import pytest

import tmjax
from tests.recipes import blocks_of
from tests.support import ROOT

DOCS = ROOT / "docs"
NOTEBOOKS = sorted(DOCS.glob("tutorials/*.ipynb"))
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.rglob("*.md")), *ROOT.glob("tmjax/**/*.md"), *NOTEBOOKS]

# Run after each notebook's last cell, to hold it to what its text says.
CHECKS = {
    "data-to-predictions": """
from pathlib import Path

assert fit.converged and fit.trees().tree[1] == "harbour, pier | ridge, summit | valley"
rate = np.exp(season / 3).sum() / 40
levels = 3 * np.log(rate / -np.log([0.9, 0.99]))
table = fit.return_levels("harbour", periods=[10, 100], per="year")
assert levels.round(1).tolist() == [35.7, 42.7] and ((table.lower < levels) & (levels < table.upper)).all()
exact = [0.01 * (2 - 2**alpha) for alpha in (0.3, 0.9)]
assert np.round(exact, 4).tolist() == [0.0077, 0.0013] and answers.agrees.all()
assert ((answers.lower[:2] < exact) & (exact < answers.upper[:2])).all()
assert "harbour" in Path("wind.html").read_text(encoding="utf-8")
""",
    "many-chains": """
assert not first_verdict.passed and verdict.passed
assert fit.converged and fit.run["engine"] == "batched"
assert fit.trees().tree[1] == "V1, V2 | V3, V4, V5"
assert fit.acceptance().accepted["scale_alpha0"] > 0
""",
}


def text_of(page):
    if page.suffix == ".ipynb":
        cells = nbformat.read(page, 4).cells
        return "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.stem]))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_saved_outputs_are_of_one_clean_run(path):
    code = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert [output for cell in code for output in cell.outputs if output.get("name") == "stderr"] == []


def run_moves_page():
    namespace = {"__name__": "manual"}
    exec(compile("\n".join(blocks_of("moves.md")), "moves.md", "exec"), namespace)
    return namespace


@pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
def test_the_code_of_the_moves_page_runs():
    page = run_moves_page()
    assert page["fit"].trees().probability.iloc[0] > 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
def test_the_move_for_deep_trees_goes_into_a_fit():
    page = run_moves_page()
    fit = tmjax.fit(page["z"], margins="frechet", depth="any", moves=[page["to_another_edge"]], draws=500)
    assert fit.acceptance().accepted["to_another_edge"] > 0
    assert [0, 1] in [[fit.variables.index(name) for name in clade] for clade in fit.consensus().clades()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"^    .*$|`[^`\n]*`|\$[^$]+\$", "", text_of(page), flags=re.MULTILINE)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", text_of(linked), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_files_and_functions_that_pages_name_exist():
    pattern = r"(?:`(\w+)` in )?`((?:tmjax|tests|scripts|experiments)/[\w/.-]+)`"
    named = {found for page in PAGES for found in re.findall(pattern, text_of(page))} - {("", "tmjax/jax")}
    assert len(named) > 30
    for function, path in named:
        assert (ROOT / path).exists(), path
        assert not function or f"\ndef {function}(" in (ROOT / path).read_text(encoding="utf-8"), function


def test_the_pages_that_comments_name_exist():
    sources = [*ROOT.glob("tmjax/**/*.py"), *ROOT.glob("scripts/**/*.[ph]*")]
    texts = (path.read_text(encoding="utf-8") for path in sources if path.suffix != ".pyc")
    named = {page for text in texts for page in re.findall(r"docs/[\w/-]+\.md", text)}
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_the_reference_has_every_public_name():
    api = text_of(DOCS / "reference" / "api.md")
    assert [name for name in tmjax.__all__ if f":: tmjax.{name}\n" not in api] == []


@pytest.mark.parametrize(
    "path",
    ["README.md", "CITATION.cff", "docs/reference/paper.md", "tmjax/report/templates/report.html.jinja"],
)
def test_the_paper_is_cited_in_full(path):
    text = (ROOT / path).read_text(encoding="utf-8")
    assert "10.1080/10618600.2019.1647847" in text
    assert "arXiv:1705.10488" in text
