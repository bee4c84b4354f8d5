"""A fit that is cut short and extended is the unbroken fit."""

import re
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import jax
import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.support import full_disk, reference
from tmjax import InputError, TmjaxWarning
from tmjax.checkpoint import Checkpoint
from tmjax.mcmc import Proposal
from tmjax.mcmc.output.collect import KeepDraws

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
CASE = reference("exact_posterior")[1]
TABLE = pd.DataFrame(CASE["z"], columns=list("ABCDE"))
# Two sites share a batch, and the one between them has a batch of its own.
SITES = pd.concat(
    [TABLE.assign(site="x"), TABLE.assign(site="y", E=np.nan), TABLE[5:].assign(site="z")], ignore_index=True
)
SHORT = {"margins": "frechet", "warmup": 40, "seed": 3}


def assert_same(result, unbroken):
    if isinstance(unbroken, tmjax.Fits):
        assert list(result) == list(unbroken) and result.converged == unbroken.converged
        for site in unbroken:
            assert_same(result[site], unbroken[site])
        return
    assert (type(result), result.run, result.settings) == (type(unbroken), unbroken.run, unbroken.settings)
    assert [one.kind for one in result.cautions] == [one.kind for one in unbroken.cautions]
    if isinstance(unbroken, tmjax.Fit):
        np.testing.assert_equal(*(jax.tree.leaves(one.sample.states) for one in (result, unbroken)))
    for table in ("trees", "summary", "clades", "pair_alpha"):
        pd.testing.assert_frame_equal(getattr(result, table)(), getattr(unbroken, table)(), rtol=1e-6)


@pytest.fixture
def files_on_the_way(tmp_path, monkeypatch):
    """Run with a save after every chunk, and return the result with the files that `kill -9` could leave."""
    files = []

    def keep_a_copy(checkpoint):
        files.append(tmp_path / f"cut{len(files)}.nc")
        files[-1].write_bytes(checkpoint.path.read_bytes())

    def run(make, data, **options):
        with monkeypatch.context() as patch:
            patch.setattr("tmjax.checkpoint._WORK_PER_SAVE", 0)
            patch.setattr(Checkpoint, "_saved", keep_a_copy)
            return make(data, checkpoint=tmp_path / "fit.nc", checkpoint_every=0, **options), files

    return run


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (tmjax.fit, {"rungs": 3, "thin": 2}),
        (tmjax.fit, {"depth": "any", "rungs": 2}),
        (tmjax.fit, {"sampler": "paper", "chains": 2, "engine": "batched", "precision": "float32"}),
        (tmjax.fit, {"engine": "batched", "chains": 2, "rungs": 2}),
        (tmjax.fit, {"tree": "A, B | C, D, E", "margins": "gev", "atom": 0.2}),
        (tmjax.fit, {"tree": "(((A,B),C),D,E);"}),
        (tmjax.tally, {"chains": 64, "rungs": 1}),
        (tmjax.tally, {"depth": "any", "rungs": 1}),
    ],
    ids=["ladder", "any depth", "paper", "batched", "fixed", "fixed and deep", "tally", "deep tally"],
)
def test_every_file_on_the_way_ends_as_the_unbroken_run(make, options, files_on_the_way):
    options = SHORT | {"chunk_size": 120} | options
    data = 10 + np.log(TABLE) if options["margins"] == "gev" else TABLE
    unbroken, files = files_on_the_way(make, data, draws=150, **options)
    saved = [tmjax.load(file) for file in [*files[:-4:4], *files[-4:]]]
    assert {0, 120, 150} == {one.run["draws"] for one in saved}
    for one in saved[:-1]:
        assert_same(one.extend(), unbroken)
    assert_same(saved[-1], unbroken)
    assert_same(saved[-1].extend(30), make(data, draws=180, **options))


@pytest.mark.parametrize("make", [tmjax.fit, tmjax.tally])
def test_sites_that_had_not_begun_are_kept_and_catch_up(make, files_on_the_way, tmp_path):
    unbroken, files = files_on_the_way(make, SITES, by="site", draws=100, chunk_size=60, rungs=1, **SHORT)
    saved = [tmjax.load(file) for file in files[:-1]]
    partial = next(one for one in saved if isinstance(one, tmjax.Fits))
    assert list(partial) == ["x", "z"] and not partial.converged
    assert "before these sites began: y." in partial.warnings[0]
    partial.save(tmp_path / "again.nc")
    for one in [*saved[:5], tmjax.load(tmp_path / "again.nc")]:
        assert_same(one.extend(), unbroken)
    assert isinstance(unbroken["y"].extend(5), type(unbroken["y"]))


def test_the_series_likelihoods_go_on_from_the_saved_data(tmp_path):
    series = pd.DataFrame(np.random.default_rng(0).gumbel(size=(600, 3)).cumsum(1), columns=list("abc"))
    for options in (
        {"likelihood": "stephenson-tawn", "block": 15},
        {"likelihood": "censored", "decluster": 1},
    ):
        options |= {"margins": "rank", "warmup": 20, "rungs": 1, "minima": "b"}
        tmjax.fit(series, draws=20, **options).save(tmp_path / "fit.nc")
        assert_same(tmjax.load(tmp_path).extend(20), tmjax.fit(series, draws=40, **options))


@pytest.mark.parametrize("length", [{"draws": 20}, {"max_draws": 20}])
def test_by_default_an_unconverged_fit_goes_on_as_a_new_one_would(length):
    short = tmjax.fit(TABLE, **SHORT, **length)
    assert not short.converged
    longer = short.extend()
    assert longer.converged and short.sample.draws == 20
    assert_same(longer, tmjax.fit(TABLE, **SHORT))
    with pytest.warns(TmjaxWarning, match="No draws were added"):
        assert_same(longer.extend(engine="batched"), longer)
    assert_same(short.extend(max_draws=50), tmjax.fit(TABLE, max_draws=50, **SHORT))


def test_it_goes_past_the_default_cap_and_checks_more_often_there(monkeypatch):
    checked = []
    monkeypatch.setattr("tmjax.mcmc.run.stopping._BUDGET", 0)
    monkeypatch.setattr(
        KeepDraws, "enough", lambda self, error: checked.append((self.draws, error)) or self.draws > 1300
    )
    monkeypatch.setattr("tmjax.mcmc.output.diagnostics.MIN_ESS", 10**6)
    capped = tmjax.fit(TABLE, **SHORT)
    assert (capped.run["stopped"], capped.extend().run["stopped"]) == ("cap", "converged")
    assert checked == [(length, 0.03) for length in (1000, 1000, 1126, 1267, 1426)]


@pytest.mark.parametrize(("first", "second"), [("serial", "batched"), ("batched", "serial")])
def test_another_engine_goes_on_with_the_same_posterior(first, second, tmp_path):
    options = SHORT | {"rungs": 2, "chains": 2}
    tmjax.fit(TABLE, draws=10, engine=first, **options).save(tmp_path / "fit.nc")
    moved, stayed = (
        tmjax.load(tmp_path).extend(3000, engine=second),
        tmjax.fit(TABLE, draws=20_000, **options),
    )
    assert moved.run["engine"] == second
    np.testing.assert_array_equal(moved.sample.within[:, :10], tmjax.load(tmp_path).sample.within)
    error = np.hypot(moved.sample.coclustering_error, stayed.sample.coclustering_error)
    assert (np.abs(moved.sample.coclustering - stayed.sample.coclustering) <= 4 * error + 1e-3).all()


def test_a_run_from_a_gpu_goes_on_where_there_is_none():
    fit = tmjax.fit(TABLE, draws=10, engine="batched", rungs=2, chains=2, **SHORT)
    fit.settings, fit.run = fit.settings | {"engine": None}, fit.run | {"why": "Sampling on a GPU."}
    assert fit.extend(5).run["engine"] == "serial"


def nudge(key, state, context):
    return Proposal(state._replace(alpha0=state.alpha0 + 0.05 * jax.random.normal(key)), 0.0)


def stay(key, state, context):
    return Proposal(state, 0.0)


def test_moves_must_be_given_again(tmp_path):
    moves, options = [tmjax.Move(nudge, weight=2), tmjax.Move(stay, schedule="once")], SHORT | {"rungs": 1}
    tmjax.fit(TABLE, draws=20, moves=moves, **options).save(tmp_path / "fit.nc")
    saved = tmjax.load(tmp_path)
    for given, message in [
        ((), "missing: nudge, stay"),
        (moves[0], "missing: stay"),
        ([*moves, stay], "without these moves: stay"),
        ([nudge, moves[1]], "nudge had the weight 2, and now has 1"),
    ]:
        with pytest.raises(InputError, match=message):
            saved.extend(20, moves=given)
    assert_same(saved.extend(20, moves=moves[::-1]), tmjax.fit(TABLE, draws=40, moves=moves, **options))


@pytest.fixture(scope="module")
def short():
    return tmjax.fit(TABLE, draws=20, **SHORT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "whole number from 1"),
        ({"draws": 10**9}, "There is memory for about"),
        ({"draws": 5, "max_draws": 50}, "fixed length of 25"),
        ({"max_draws": 20}, "has 20 already"),
        ({"engine": "gpu"}, "engine"),
        ({"checkpoint_every": 5}, "needs checkpoint="),
        ({"checkpoint": "a.nc", "checkpoint_every": float("nan")}, "number of seconds"),
        ({"checkpoint": True}, "name of a file"),
        ({"checkpoint": f"{__file__}/a.nc"}, "not a folder"),
    ],
)
def test_bad_options_are_refused(short, options, message):
    with pytest.raises(InputError, match=message):
        short.extend(**options)


def test_what_a_fit_does_not_hold_is_not_replaced_by_a_default(short, tmp_path):
    class Mine(tmjax.Prior):
        pass

    tmjax.fit(TABLE, draws=5, prior=Mine(), **SHORT).save(tmp_path / "fit.nc")
    with pytest.raises(InputError, match="prior of your own, Mine"):
        tmjax.load(tmp_path).extend()
    with pytest.raises(InputError, match="different options"):
        tmjax.Fits({"a": short, "b": tmjax.fit(TABLE, draws=20, atom=0.1, **SHORT)}).extend(5)


def test_a_run_without_draws_says_so(files_on_the_way):
    _, files = files_on_the_way(tmjax.fit, TABLE, draws=5, rungs=1, **SHORT)
    early = tmjax.load(files[0])
    assert isinstance(early, tmjax.Unfinished) and not early.converged and not hasattr(early, "trees")
    with pytest.raises(InputError, match=r"no draws yet. Go on with `fit.extend"):
        early.trees()


def test_a_checkpoint_replaces_only_its_own_fit(tmp_path):
    file = tmp_path / "fit.nc"
    first = tmjax.fit(TABLE, draws=20, checkpoint=file, **SHORT)
    assert first.extend(5).sample.draws == 25 and tmjax.load(file).sample.draws == 20
    first.extend(10, checkpoint=file)
    for again in (lambda: first.extend(5, checkpoint=file), lambda: tmjax.fit(TABLE, checkpoint=file)):
        with pytest.raises(InputError, match=r"exists.*extend\(checkpoint="):
            again()
    tmjax.load(file).extend(10, checkpoint=file)
    assert tmjax.load(file).sample.draws == 40


def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpoint, "begin", lambda self: self.path.write_bytes(b"another run's"))
    with pytest.warns(TmjaxWarning, match=r"saved as .*fit-2.nc"):
        fit = tmjax.fit(TABLE, draws=20, checkpoint=tmp_path / "fit.nc", **SHORT)
    assert (tmp_path / "fit.nc").read_bytes() == b"another run's"
    assert_same(tmjax.load(tmp_path / "fit-2.nc"), fit)


def test_a_full_disk_does_not_cost_the_fit(short, tmp_path, monkeypatch):
    monkeypatch.setattr("tmjax.checkpoint._WORK_PER_SAVE", 0)
    with pytest.warns(TmjaxWarning) as caught, full_disk():
        fit = tmjax.fit(TABLE, draws=20, checkpoint=tmp_path / "fit.nc", checkpoint_every=0, **SHORT)
    during, after = (str(one.message) for one in caught if getattr(one.message, "kind", "") == "not_saved")
    assert "The run goes on" in during and "does not have all the draws" in after
    assert not list(tmp_path.iterdir())
    assert_same(fit, short)


@pytest.mark.parametrize(("fault", "words"), [(MemoryError, "too little memory"), (KeyError, "library")])
def test_no_other_failure_to_save_costs_the_fit(fault, words, short, tmp_path, monkeypatch):
    monkeypatch.setattr("xarray.DataTree.to_netcdf", Mock(side_effect=fault))
    with pytest.warns(TmjaxWarning, match=words):
        fit = tmjax.fit(TABLE, draws=20, checkpoint=tmp_path / "fit.nc", checkpoint_every=0, **SHORT)
    assert_same(fit, short)


def test_saves_come_each_minute_and_take_under_a_twentieth_of_any_run(tmp_path, monkeypatch):
    """The clock is made up. A second of sampling makes a file that takes a millisecond more to write."""
    clock, starts, costs = SimpleNamespace(now=0.0), [], []

    def save(self, sites):
        starts.append(clock.now)
        costs.append(0.2 + clock.now / 1000)
        clock.now += costs[-1]

    monkeypatch.setattr("tmjax.checkpoint.time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(Checkpoint, "save", save)
    checkpoint = Checkpoint(tmp_path / "fit.nc", None)
    checkpoint.begin()
    for _ in range(100_000):
        clock.now += 1
        checkpoint.save_if_due(list)
    assert np.diff(starts[:20], prepend=0) == pytest.approx(61, abs=2)
    assert (np.cumsum(costs) / starts).max() < 0.05


def test_the_warning_gives_the_figures_and_a_length_that_suffices():
    slow = tmjax.fit(TABLE, draws=30, depth="any", **SHORT)
    chains = [slow.sample.forest[chain] for chain in range(4)]
    pairs = [[chain.share_cluster([i, j]).mean() for i in range(5) for j in range(i)] for chain in chains]
    tree, clade = slow.sample.clades.tree, slow.sample.clades.clade
    shares = np.hstack([pairs, pd.crosstab(tree // 30, clade) / 30])
    gaps = np.ptp(shares, axis=0)[(shares.max(0) > 0.05) & (shares.min(0) < 0.95)]
    assert f"{gaps.max():.2f} at its largest and {gaps.mean():.2f} in the mean" in slow.warnings[0]
    assert f"is at most {slow.sample.largest_error:.2g}. Go on with `fit.extend()`" in slow.warnings[0]
    more = re.search(r"about ([\d,]+) more draws and less than a minute", slow.warnings[0])[1]
    assert slow.extend(int(more.replace(",", ""))).converged and "stuck" not in slow.warnings[0]


@pytest.mark.parametrize(
    ("seconds", "words"), [(0.1, "2 minutes"), (3, "50 minutes"), (20, "5 hours"), (500, "6 days")]
)
def test_the_time_is_that_of_the_draws_that_are_missing(short, seconds, words):
    timed = tmjax.Fit(
        short.sample,
        short.record,
        short.margins,
        short.settings,
        short.run,
        outcome=replace(short._outcome, seconds=seconds),
    )
    assert f"about 1,000 more draws and {words}." in timed.warnings[0]
