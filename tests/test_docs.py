"""The manual's code runs, and its links lead somewhere."""

import re

import pytest

import tmjax
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_page(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)
    namespace = {"__name__": "manual"}
    exec(compile("\n".join(blocks), page, "exec"), namespace)
    return namespace


@pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
@pytest.mark.parametrize("page", ["moves.md", "tutorial.md"])
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(page)["fit"].trees().probability.iloc[0] > 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
def test_the_move_for_deep_trees_goes_into_a_fit():
    page = run_page("moves.md")
    fit = tmjax.fit(page["z"], margins="frechet", depth="any", moves=[page["to_another_edge"]], draws=500)
    assert fit.acceptance().accepted["to_another_edge"] > 0
    assert [0, 1] in [[fit.variables.index(name) for name in clade] for clade in fit.consensus().clades()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"^    .*$|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
