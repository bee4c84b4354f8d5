"""Clades, pairs and the consensus, against a count made tree by tree."""

from collections import defaultdict

import numpy as np
import pytest

import tmjax
from tests.report.made_up import made_up_deep_fit, made_up_fit, tally_of
from tmjax.mcmc.output.diagnostics import diagnose
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.model.deep.prior import draw_trees

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
NAMES = list("ABCDE")
FIRST = (0.9, [(0.6, [(0.3, [0, 1]), 2]), (0.5, [3, 4])])
SECOND = (0.9, [(0.6, [0, (0.4, [1, 2])]), 3, 4])
THIRD = (1, [(0.3, [0, 1]), 2, 3, 4])


def pairs_by_definition(order, heights):
    pairs = np.zeros((len(order), len(order)))
    for left, right in zip(*np.triu_indices(len(order), 1), strict=True):
        pairs[order[left], order[right]] = pairs[order[right], order[left]] = heights[left:right].max()
    return pairs


def clades_by_definition(pairs):
    """With their α's: the sets of all that meet a variable at most so high."""
    return {
        tuple(np.flatnonzero(row <= alpha)): alpha for row in pairs for alpha in set(row) - {0, pairs.max()}
    }


@pytest.mark.parametrize(("size", "count"), [(2, 8), (5, 400), (60, 12)])
def test_clades_and_pairs_of_random_trees(size, count):
    trees = draw_trees(np.random.default_rng(size), count, size, node_weight=1, atom=0.3)
    by_chain = tmjax.Tree(*(x.reshape(4, count // 4, -1) for x in (trees.order, trees.heights)))
    sample = Sample.of(Draws(by_chain, np.zeros((4, count // 4))))
    pairs = list(map(pairs_by_definition, trees.order, trees.heights))
    visits = defaultdict(lambda: np.zeros(count))
    for draw, matrix in enumerate(pairs):
        for clade in clades_by_definition(matrix):
            visits[clade][draw] = 1

    found = dict(
        zip(map(tuple, map(np.flatnonzero, sample.clades.members)), sample.clade_probability, strict=True)
    )
    assert found == pytest.approx({clade: seen.mean() for clade, seen in visits.items()})
    np.testing.assert_allclose(sample.pair_alpha, np.mean(pairs, 0), atol=1e-12)
    assert sample.gap >= max((np.ptp(seen.reshape(4, -1).mean(1)) for seen in visits.values()), default=0)


@pytest.fixture(scope="module")
def fit():
    return made_up_deep_fit([(FIRST, 0.45), (SECOND, 0.3), (THIRD, 0.25)], NAMES)


def test_the_tables_give_each_clades_and_pairs_own_draws(fit):
    states = fit.sample.states
    pairs = list(map(pairs_by_definition, states.order.reshape(-1, 5), states.heights.reshape(-1, 4)))
    alphas = defaultdict(list)
    for matrix in pairs:
        for clade, alpha in clades_by_definition(matrix).items():
            alphas[", ".join(NAMES[column] for column in clade)].append(alpha)

    table = fit.clades(level=0.8).set_index("clade")
    assert table.index.tolist() == ["A, B, C", "A, B", "D, E", "B, C"]
    for clade, values in alphas.items():
        wanted = [len(values) / 2000, *np.quantile(values, [0.1, 0.5, 0.9])]
        assert table.loc[clade, ["probability", "lower", "median", "upper"]].tolist() == pytest.approx(wanted)
    of_pair = np.array(pairs)[:, 1, 2]
    wanted = [of_pair.mean(), *np.quantile(of_pair, [0.025, 0.5, 0.975])]
    found = fit.pair_alpha().loc["B", "C"][["mean", "lower", "median", "upper"]]
    assert found.tolist() == pytest.approx(wanted)


def test_the_consensus_has_the_clades_of_a_majority_though_no_draw_has_just_those(fit):
    for result in (fit, tally_of(fit)):
        consensus = result.consensus()
        assert consensus.clades() == [["A", "B", "C"], ["A", "B"]]
        assert consensus.pair_alpha()[0, 1:3] == pytest.approx([0.3, 0.6], abs=0.005)


def test_a_tally_and_the_json_agree_with_the_fit(fit):
    tally, summary = tally_of(fit), fit.to_dict()
    assert tally.clades().probability.tolist() == pytest.approx(fit.clades().probability.tolist())
    np.testing.assert_allclose(tally.pair_alpha(matrix=True), fit.pair_alpha(matrix=True), atol=1e-12)
    np.testing.assert_allclose(summary["pair_alpha"], fit.pair_alpha(matrix=True), atol=1e-6)
    assert [clade["members"] for clade in summary["clades"]] == fit.clades().members.tolist()
    top = summary["trees"][0]
    assert top["clusters"] == [["A", "B", "C"], ["D", "E"]]
    assert (
        top["clades"] == tmjax.Tree.from_newick(top["newick"]).clades() == [*map(list, ["ABC", "AB", "DE"])]
    )


def test_two_levels_have_their_clusters_as_clades():
    fit = made_up_fit({(0, 0, 2, 2, 4): 0.7, (0, 0, 0, 3, 4): 0.3}, NAMES)
    clades = fit.clades().set_index("clade").probability
    assert clades["A, B"] == clades["C, D"] == fit.trees().probability[1] == 1 - clades["A, B, C"]
    assert fit.consensus().clades() == [["A", "B"], ["C", "D"]]


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ((0.9, [(0.6, [0, (0.3, [1, 2])]), (0.5, [3, 4])]), "probability of a clade"),
        ((0.9, [(0.7, [(0.3, [0, 1]), 2]), (0.5, [3, 4])]), "R-hat"),
    ],
    ids=["a clade", "an α"],
)
def test_chains_that_agree_on_the_roots_children_but_not_below_have_not_converged(other, words):
    usual, odd = (made_up_deep_fit([(tree, 1)]).sample for tree in (FIRST, other))
    assert diagnose(usual, NAMES).converged
    joined = (
        np.concatenate([getattr(usual.states, part)[:3], getattr(odd.states, part)[3:]])
        for part in ("order", "heights")
    )
    problems = diagnose(Sample.of(Draws(tmjax.Tree(*joined), usual.log_likelihood)), NAMES).problems
    assert words in problems[0]
