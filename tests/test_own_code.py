"""Fits with a user's prior, moves or draws: what they record, and what they then refuse."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.mcmc.test_deep_posterior import shapes
from tests.support import ROOT, reference, z_score
from tests.test_extend import SHORT, SITES, TABLE, assert_same
from tmjax import Fit, InputError, Move, Prior, Tree
from tmjax.mcmc import (
    Kernel,
    Proposal,
    State,
    Transition,
    auto_kernel,
    deep_kernel,
    make_target,
    moves,
    sample,
)
from tmjax.model.priors import PriorTable
from tmjax.own_prior import describe_prior

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
Z = TABLE.to_numpy()


def apart(state):
    return jnp.where(state.labels[0] == state.labels[1], -jnp.inf, state.alpha0)


APART = Prior(log_factor=apart)


@pytest.fixture(scope="module")
def own():
    return tmjax.fit(TABLE, prior=APART, draws=30, **SHORT)


class TestOwnPrior:
    def test_it_goes_on_with_its_prior_and_with_no_other(self, own, tmp_path):
        unbroken = tmjax.fit(TABLE, log_factor=apart, draws=60, **SHORT)
        assert unbroken.coclustering().A.B == 0
        assert_same(own.extend(30), unbroken)
        own.save(tmp_path / "fit.nc")
        saved = tmjax.load(tmp_path)
        assert saved.settings["log_factor"] == "apart" and saved.notes == own.notes
        with pytest.raises(InputError, match=r"prior of your own, apart.*extend\(prior="):
            saved.extend(30)
        for other in (
            Prior(),
            Prior(0.3, log_factor=apart),
            Prior(log_factor=lambda state: 2 * apart(state)),
        ):
            with pytest.raises(InputError, match="not the one that the fit was made with"):
                saved.extend(30, prior=other)
        assert_same(saved.extend(30, prior=APART), unbroken)

    @pytest.mark.parametrize("depth", [2, "any"])
    def test_the_check_of_a_prior_tells_every_pair_from_every_other(self, depth):
        def penalty(first, second, state):
            if depth == 2:
                return -50.0 * (state.labels[first] == state.labels[second])
            nodes = state.nodes()
            return -50.0 * (nodes.parent[first] == nodes.parent[second])

        priors = [Prior(log_factor=partial(penalty, *pair)) for pair in [(0, 1), (4, 5), (2, 3), (0, 2)]]
        assert np.diff(sorted(describe_prior(one, depth, 6)["prior_check"][0] for one in priors)).min() > 1e-3

    def test_refits_keep_it(self, own, tmp_path, monkeypatch):
        from tmjax.comparison import folds

        seen, score = [], folds.pointwise_log_likelihood
        monkeypatch.setattr(
            folds, "pointwise_log_likelihood", lambda x, *rest: seen.append(x) or score(x, *rest)
        )
        tmjax.compare({"own": own, "usual": tmjax.fit(TABLE, draws=30, **SHORT)}, folds=2)
        assert [bool(draws.coclustering[0, 1]) for draws in seen] == [False, False, True, True]
        own.save(tmp_path / "fit.nc")
        pair = {"own": own, "saved": tmjax.load(tmp_path)}
        assert tmjax.compare(pair).elpd_diff.tolist() == [0, 0]
        with pytest.raises(InputError, match="apart, and a saved fit holds no code"):
            tmjax.compare(pair, folds=2)

    def test_sites_must_have_the_same_variables(self):
        with pytest.raises(InputError, match="site y has A, B, C, D"):
            tmjax.fit(SITES, by="site", prior=APART, **SHORT)

    def test_a_subclass_is_refused_where_it_would_be_ignored(self):
        class Slab(PriorTable):
            def alpha_log_density(self, alpha):
                return super().alpha_log_density(alpha) + 4 * jnp.log(alpha)

        class Beta(Prior):
            def table(self, *given):
                return Slab(*super().table(*given))

        class FewNodes(Prior):
            def table(self, size, *given):
                return super().table(size, *given)._replace(log_shape=-np.arange(size, dtype=float))

        for refused in (tmjax.fit, make_target):
            with pytest.raises(InputError, match=r"Beta changes.*log_factor"):
                refused(Z, prior=Beta(), depth="any")
        assert type(make_target(Z, prior=Beta()).prior) is Slab
        assert make_target(Z, prior=FewNodes(), depth="any").prior.log_shape[2] == -2

    def test_a_narrow_support_is_found_and_an_empty_one_is_named(self):
        def start_under(factor):
            flat = make_target(np.ones((2, 30)), likelihood=False, prior=Prior(log_factor=factor))
            stay = Kernel([Move(lambda key, state, context: Proposal(state, -jnp.inf))])
            return sample(stay, flat, chains=1, warmup=0, draws=1, rungs=1).draws.states.labels

        alone = start_under(lambda state: jnp.where((state.labels == np.arange(30)).all(), 0, -jnp.inf))
        assert (alone == np.arange(30)).all()
        with pytest.raises(InputError, match="-inf or NaN wherever the chains tried to start"):
            start_under(lambda state: jnp.nan)

    def test_a_nan_is_not_silent(self):
        fit = tmjax.fit(TABLE, log_factor=lambda state: jnp.log(0.9 - state.alpha0), draws=50, **SHORT)
        (text, *_) = [caution.text for caution in fit.cautions if caution.kind == "invalid_move"]
        assert "your own prior" in text

    def test_format_5_opens_whole_and_goes_on(self):
        folder = ROOT / "tests" / "reference" / "format_5"
        then = reference("format_5/summary")
        for name in ("own_prior", "own_draws"):
            saved = tmjax.load(folder / f"{name}.nc")
            assert saved.settings == then[name]["settings"] and saved.run == then[name]["run"]
            np.testing.assert_allclose(saved.pair_alpha(matrix=True), then[name]["pair_alpha"])
        longer = tmjax.load(folder / "own_prior.nc").extend(20, prior=APART)
        np.testing.assert_allclose(longer.pair_alpha(matrix=True), then["20 more"], rtol=1e-7)


def redraw(key, state, context):
    new, density = context.prior.alpha_quantile(jax.random.uniform(key)), context.prior.alpha_log_density
    return Proposal(state._replace(alpha0=new), density(state.alpha0) - density(new))


def shuffle(key, state, context):
    return Transition(state._replace(labels=jnp.roll(state.labels, 1)))


def test_a_partial_move_has_the_name_that_older_fits_saved():
    assert Move(partial(redraw)).name == "partial"


class TestFixedTree:
    def test_moves_change_its_alphas_and_never_its_shape(self):
        own = [redraw, Move(moves.split_merge, name="splits"), Move(shuffle, accepts_itself=True)]
        usual, fit = (tmjax.fit(TABLE, tree="A, B | C, D", moves=x, draws=4000, **SHORT) for x in ((), own))
        assert (fit.sample.partition == [0, 0, 2, 2, 4]).all()
        assert (fit.acceptance().accepted[["redraw", "splits", "shuffle"]] > 0).tolist() == [
            True,
            False,
            False,
        ]
        assert abs(z_score(fit.sample.alpha0 - usual.sample.alpha0, 0)) < 4
        unused = [caution.text.split()[1] for caution in fit.cautions if caution.kind == "unused_option"]
        assert unused == ["splits", "shuffle"]

    @pytest.mark.slow
    def test_a_deep_shape_is_kept_under_the_built_in_moves_of_shapes(self):
        own = [Move(move.propose, name=f"my {move.name}") for move in deep_kernel(5).moves]
        fit = tmjax.fit(TABLE, tree="(((A,B),C),D,E);", moves=own, draws=300, **SHORT)
        assert shapes(fit.sample) == [{(0, 1), (0, 1, 2)}]
        assert fit.acceptance().accepted["my node_step"] > 0

    def test_each_site_gets_the_tree_of_its_variables_and_goes_on(self):
        options = {"by": "site", "tree": "A, E | C, D", **SHORT}
        fits = tmjax.fit(SITES, draws=20, **options)
        found = {
            site: np.unique(fit.sample.partition.reshape(80, -1), axis=0).tolist()
            for site, fit in fits.items()
        }
        assert found == {"x": [[0, 1, 2, 2, 0]], "y": [[0, 1, 2, 2]], "z": [[0, 1, 2, 2, 0]]}
        assert_same(fits.extend(20), tmjax.fit(SITES, draws=40, **options))

    def test_a_deep_tree_loses_the_nodes_that_a_site_lacks(self):
        from tmjax.model.deep.tree_option import read_fixed_trees

        sites = [list("ABCDE"), list("ABD"), list("CE")]
        found = read_fixed_trees("((((A,B),C),D),E);", sites, 2)
        assert [one.written for one in found[1:]] == [[["A", "B"], "D"], ["C", "E"]]
        assert all(isinstance(one.start, Tree) for one in found)
        for by_columns in ([0, 1, 0, 1, 2], [[0, 1], [2, 3]]):
            with pytest.raises(InputError, match="cannot go by columns"):
                read_fixed_trees(by_columns, sites, 2)


class TestFromStates:
    @pytest.mark.parametrize("depth", [2, "any"])
    def test_it_gives_what_fit_gives_for_the_same_draws(self, depth, tmp_path):
        fit = tmjax.fit(TABLE, depth=depth, draws=200, **SHORT)
        states = fit.sample.states
        # Any labels will do, and any order of a node's children.
        if depth == 2:
            states = State(4 - states.labels.astype(int), states.alpha0, states.alpha[..., ::-1])
        else:
            states = Tree(4 - states.order[..., ::-1].astype(int), states.heights[..., ::-1], tuple("EDCBA"))
        made = Fit.from_states(states, TABLE)
        with pytest.raises(InputError, match="by draw and then by chain"):
            Fit.from_states(jax.tree.map(lambda array: array.swapaxes(0, 1), states), TABLE)
        np.testing.assert_allclose(made.sample.log_likelihood, fit.sample.log_likelihood, rtol=1e-10)
        made.save(tmp_path / "fit.nc")
        for again in (made, tmjax.load(tmp_path)):
            for table in ("trees", "summary", "clades", "pair_alpha", "diagnostics"):
                pd.testing.assert_frame_equal(getattr(again, table)(), getattr(fit, table)())
            assert again.exceedance({"A": 9, "B": 9}).equals(fit.exceedance({"A": 9, "B": 9}))
        assert tmjax.compare({"made": made, "fit": fit}).elpd_diff.abs().max() < 1e-9
        with pytest.raises(InputError, match="sampler of your own"):
            made.extend()
        with pytest.raises(InputError, match="cannot be made again"):
            tmjax.compare({"made": made, "fit": fit}, folds=2)

    def test_an_earlier_fit_lends_its_margins_and_a_likelihood_of_ones_own_is_remembered(
        self, tmp_path, command
    ):
        first = tmjax.fit(np.log(TABLE), draws=100, warmup=40)
        made = Fit.from_states(first.sample.states, first)
        pd.testing.assert_frame_equal(
            made.return_levels("A", periods=[50]), first.return_levels("A", periods=[50])
        )

        def halved(state, z):
            return -(state.alpha0**2) / 2

        made = Fit.from_states(
            first.sample.states, first, target=make_target(first.margins.z, log_likelihood=halved)
        )
        np.testing.assert_allclose(
            made.sample.log_likelihood, -(first.sample.sampler_alpha0**2) / 2, rtol=1e-6
        )
        made.save(tmp_path / "fit.nc")
        saved = tmjax.load(tmp_path)
        assert "log_likelihood" not in saved.to_datatree().children
        assert "halved" in " ".join(saved.notes) and "hold the margins fixed" in saved.notes[-1]
        assert not saved.to_datatree()["alpha_shifts"].below.any()
        with pytest.raises(InputError, match="likelihood of your own, halved"):
            tmjax.compare({"made": saved, "first": first})
        assert command("report", tmp_path)[0] == 0
        assert "halved" in (tmp_path / "report.html").read_text(encoding="utf-8")

    @pytest.mark.parametrize(
        ("kind", "likelihood"),
        [
            ({"thresholds": np.full(5, 2.0)}, "censored"),
            (
                {"times": np.random.default_rng(0).integers(9, size=Z.shape), "block_size": 9},
                "stephenson-tawn-corrected",
            ),
        ],
    )
    def test_a_run_brings_its_targets_likelihood(self, kind, likelihood, tmp_path):
        target = make_target(Z, incremental=True, dtype=np.float64, **kind)
        run = sample(auto_kernel(5), target, draws=30, warmup=40, rungs=1)
        with pytest.raises(InputError, match="not those of these data"):
            Fit.from_states(run, Z)
        with pytest.raises(InputError, match="differ in their z"):
            Fit.from_states(run, Z[::-1], target=target)
        Fit.from_states(run, target).save(tmp_path / "fit.nc")
        made = tmjax.load(tmp_path)
        assert made.settings["likelihood"] == likelihood and len(made.acceptance()) == 5
        assert "Run the chains for longer" in made.warnings[0]
        by_block = made.to_datatree()["log_likelihood"].z
        np.testing.assert_allclose(by_block.sum("block"), run.draws.log_likelihood, rtol=1e-6)

    @pytest.mark.parametrize(
        ("states", "words"),
        [
            ([State(np.zeros(5, int), 0.5, np.ones(5))], "Stack a list"),
            (State(np.zeros((2, 3, 4), int), np.ones((2, 3)), np.ones((2, 3, 4))), "data of 5 variables"),
            (
                State(np.zeros((3, 5), int), np.array([0.5, 1.2, np.nan]), np.ones((3, 5))),
                "2 of the states.*draw 1",
            ),
        ],
    )
    def test_bad_states_are_refused(self, states, words):
        with pytest.raises(InputError, match=words):
            Fit.from_states(states, Z)
