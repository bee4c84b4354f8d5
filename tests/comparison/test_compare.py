"""What `compare` refuses and flags, and the command."""

import dataclasses
import json

import numpy as np
import pytest

import tmjax
from tests.comparison.saved import path_of, saved
from tests.report.made_up import made_up_fit, tally_of
from tmjax.comparison import ranking
from tmjax.comparison.folds import HeldOut

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
TRUE, WRONG = {(0, 0, 2, 2): 1}, {(0, 1, 0, 1): 1}


def fit_of(trees=TRUE, **options):
    return made_up_fit(trees, **{"rows": 30, "draws": 100} | options)


@pytest.fixture
def z():
    return fit_of().record.values.to_numpy(copy=True)


def test_the_order_of_the_columns_does_not_matter(z):
    alike = {(0, 0, 0, 0): 1}
    turned = fit_of(alike, z=z[:, ::-1], names=["V4", "V3", "V2", "V1"])
    table = tmjax.compare({"turned": turned, "true": fit_of(z=z), "straight": fit_of(alike, z=z)})
    assert table.index[0] == "true"
    assert table.elpd["turned"] == pytest.approx(table.elpd["straight"])


def test_sites_are_compared_one_by_one(z):
    other = z[:20, [0, 2, 1, 3]]
    fits = {
        name: tmjax.Fits({"north": fit_of(trees, z=z), "south": fit_of(trees, z=other, draws=draws)})
        for name, trees, draws in [("a", TRUE, 5), ("b", WRONG, 100)]
    }
    with pytest.warns(tmjax.TmjaxWarning, match="south: The score of 'a' cannot be trusted"):
        table = tmjax.compare(fits)
    assert table.index.tolist() == [("north", "a"), ("north", "b"), ("south", "b"), ("south", "a")]
    assert not table.converged["south", "a"] and table.unreliable["south", "a"] > 0
    assert table.loc["north"].equals(tmjax.compare({name: fit["north"] for name, fit in fits.items()}))
    with pytest.raises(tmjax.InputError, match="only one was fitted with `by=`"):
        tmjax.compare(fits | {"c": fit_of()})
    with pytest.raises(tmjax.InputError, match="sites differ: only one has south"):
        tmjax.compare(fits | {"c": tmjax.Fits({"north": fit_of()})})
    with pytest.raises(tmjax.InputError, match="at south, because their data differ"):
        tmjax.compare(fits | {"c": tmjax.Fits({"north": fit_of(), "south": fit_of()})})


def test_what_differs_is_named(z):
    changed, gap = z.copy(), z.copy()
    changed[4, 2] *= 1.001
    gap[0, 1] = np.nan
    cases = {
        "data differ: the values of V3 are": fit_of(z=changed),
        "data differ: the values of V2 are": fit_of(z=gap),
        "data differ: one has 30 rows and the other 29": fit_of(z=z[1:]),
        "data differ: only one has V4, W": fit_of(z=z, names=["V1", "V2", "V3", "W"]),
        "margins differ.*`margins=` is 'frechet' in one and 'rank'": fit_of(z=z, margins="rank"),
        "likelihoods differ: full and censored": fit_of(z=z, threshold=0.5),
        "'b' is a tally": tally_of(fit_of()),
        "'b' is a str, not a fit": "fit.nc",
    }
    for words, other in cases.items():
        with pytest.raises(tmjax.InputError, match=words):
            tmjax.compare({"a": fit_of(z=z), "b": other})
    with pytest.raises(tmjax.InputError, match=r"margins differ.*0\.5 in one and 0\.6"):
        tmjax.compare({"a": fit_of(z=z, threshold=0.5), "b": fit_of(z=z, threshold=0.6)})
    for few in {"a": fit_of()}, [fit_of(), fit_of()], {1: fit_of(), "1": fit_of()}:
        with pytest.raises(tmjax.InputError, match="two fits or more"):
            tmjax.compare(few)
    for folds in 0, 1, 31, 2.5, True:
        with pytest.raises(tmjax.InputError, match="from 2 to 30"):
            tmjax.compare({"a": fit_of(), "b": fit_of()}, folds=folds)


def test_times_count_by_which_are_equal():
    fit, other = saved("timed"), saved("timed")
    other.record = dataclasses.replace(fit.record, times=fit.record.times + 7)
    assert tmjax.compare({"a": fit, "b": other}).elpd_diff.tolist() == [0, 0]
    for change in {"times": 0 * fit.record.times}, {"block_rows": fit.record.block_rows + 1}:
        other.record = dataclasses.replace(fit.record, **change)
        with pytest.raises(tmjax.InputError, match="not their times"):
            tmjax.compare({"a": fit, "b": other})


def test_an_impossible_block_gets_an_error_and_no_nan(monkeypatch):
    monkeypatch.setattr(ranking, "held_out", lambda *_: HeldOut(np.array([-1, -np.inf]), []))
    with pytest.raises(tmjax.InputError, match="none of its draws allows 1 of the blocks"):
        tmjax.compare({"a": fit_of(), "b": fit_of()}, folds=2)


def test_the_command_ranks_files_and_folders(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "[bold]").mkdir()
    (tmp_path / "[bold]" / "fit.nc").write_bytes(path_of("two").read_bytes())
    (tmp_path / "any.nc").write_bytes(path_of("any").read_bytes())
    table = tmjax.compare({"[bold]": saved("two"), "any.nc": saved("any")})
    status, printed, warned = command("compare", "[bold]", "any.nc")
    row = next(line for line in printed.splitlines() if "[bold]" in line).split()
    assert status == 0 and (row[1], row[-1]) == (f"{table.elpd['[bold]']:.1f}", "NO")
    assert "The score of '[bold]' cannot be trusted. The chains have not converged" in warned
    content = json.loads(command("compare", "[bold]", "any.nc", "--json")[1])
    assert content["fits"] == table.reset_index().to_dict("records")
    assert content["cautions"][0]["kind"] == "not_converged"
    for arguments, words in [
        (["any.nc"], "two saved fits or more"),
        (["any.nc", "any.nc"], "each once"),
        (["any.nc", tmp_path], "no saved fit"),
        (["any.nc", path_of("timed")], "likelihoods differ"),
        (["any.nc", "[bold]", "--folds", 1], "--folds"),
    ]:
        status, printed, error = command("compare", *arguments)
        assert (status, printed) == (2, "") and words in error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format 1", "format 1, censored", "format 2"])
def test_earlier_formats_are_refitted(name):
    table = tmjax.compare({"a": saved(name), "b": saved(name)}, folds=5)
    weighted = tmjax.compare({"a": saved(name), "b": saved(name)})
    assert table.elpd_diff.tolist() == [0, 0]
    assert table.elpd["a"] == pytest.approx(weighted.elpd["a"], abs=2 * weighted.p_loo["a"])
