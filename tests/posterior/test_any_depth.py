"""Tables, predictions and figures of trees deeper than two levels, against their exponent function."""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import tmjax
from tests.prediction.known import tail_of
from tests.report.made_up import made_up_fit
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.model.families.copulas import Copulas
from tmjax.model.trees import Forest, nest
from tmjax.report import sentences

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
# (α, children), where a child is such a pair or a column.
DEEP = (0.9, [(0.6, [(0.45, [(0.2, [0, 4]), 2]), 1]), (0.5, [3, 5]), 6])
FLAT = (0.9, [(0.6, [0, 1, 2, 4]), (0.5, [3, 5]), 6])
NAMES = list("ABCDEFG")


def leaves(node):
    return [node] if isinstance(node, int) else sorted(leaf for child in node[1] for leaf in leaves(child))


def forest_of(trees):
    size = len(leaves(trees[0]))
    labels = np.tile(np.arange(size, dtype=np.uint8), (len(trees), size - 2, 1))
    alpha = np.empty(labels.shape)

    def fill(number, node, depth):
        alpha[number, max(depth - 1, 0) :, leaves(node)] = node[0]
        if depth:
            labels[number, depth - 1, leaves(node)] = leaves(node)[0]
        for child in node[1]:
            if not isinstance(child, int):
                fill(number, child, depth + 1)

    for number, tree in enumerate(trees):
        fill(number, tree, 0)
    return Forest(np.array([tree[0] for tree in trees], float), labels, alpha)


def exponent(node, z):
    """V at the levels in the dict `z`. Other variables are free."""
    if isinstance(node, int):
        return 1 / mp.mpf(z[node]) if node in z else mp.mpf(0)
    return sum(exponent(child, z) ** (1 / mp.mpf(node[0])) for child in node[1]) ** node[0]


@mp.workdps(60)
def all_exceed(tree, z, none_of=None):
    """By inclusion-exclusion; with `none_of`, while none of those other levels is exceeded."""
    subsets = (subset for size in range(len(z) + 1) for subset in combinations(z, size))
    return sum(
        (-1) ** len(s) * mp.exp(-exponent(tree, {i: z[i] for i in s} | (none_of or {}))) for s in subsets
    )


def random_tree(random, columns, alpha):
    if len(columns) == 1:
        return columns[0]
    cuts = np.sort(
        random.choice(np.arange(1, len(columns)), min(random.integers(1, 3), len(columns) - 1), False)
    )
    parts = np.split(np.array(columns), cuts)
    return alpha, [random_tree(random, part.tolist(), alpha * random.uniform(0.5, 0.95)) for part in parts]


class DeepOrFlat(NamedTuple):
    """A state with nothing in common with the paper's."""

    is_flat: np.ndarray
    scale: np.ndarray  # of all α's

    def forest(self):
        trees = forest_of([DEEP, FLAT])[self.is_flat.astype(int)]
        return Forest(trees.root_alpha * self.scale, trees.labels, trees.alpha * self.scale[..., None, None])


@pytest.fixture(scope="module")
def fit():
    """DEEP in three draws of four, and FLAT in the rest."""
    fit = made_up_fit({tuple(range(7)): 1}, NAMES)
    is_flat = np.random.default_rng(0).permutation(2000).reshape(4, 500) < 500
    sample = Sample.of(Draws(DeepOrFlat(is_flat, np.ones((4, 500))), fit.sample.log_likelihood))
    return tmjax.Fit(sample, fit.record, fit.margins, fit.settings, fit.run)


@given(st.integers(0, 10**6))
def test_pairs_and_joint_probabilities_of_random_trees(seed):
    random = np.random.default_rng(seed)
    tree = random_tree(random, random.permutation(6).tolist(), min(random.uniform(0.6, 1.2), 1))
    forest = forest_of([tree])[0]
    assert nest(forest.labels).members == list(range(6))
    for i, j in combinations(range(6), 2):
        assert 2 ** forest.meeting_alpha([i, j]) == pytest.approx(float(exponent(tree, {i: 1, j: 1})))

    z, role = 10 ** random.uniform(0, 2, 6), random.permutation([0, 0, 0, 1, 1, 2])
    required, optional = ({i: z[i] for i in range(6) if role[i] == kind} for kind in (0, 1))
    of_all, of_any = np.where(role == 0, z, 0), np.where(role == 1, z, np.inf)
    probability = partial(tail_of, Copulas.logistic(forest))
    everything = all_exceed(tree, required)
    assert probability(of_all, None) == pytest.approx(float(everything), rel=1e-6)
    with_option = float(everything - all_exceed(tree, required, none_of=optional))
    assert probability(of_all, of_any) == pytest.approx(with_option, rel=1e-6)
    any_one = float(1 - all_exceed(tree, {}, none_of=optional))
    assert probability(np.zeros(6), of_any) == pytest.approx(any_one)


@pytest.mark.parametrize("rarest", [1e2, 1e6])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 40))])
def test_joint_probabilities_in_a_tree_with_as_many_levels_as_can_be(seed, rarest):
    """Some nodes lie very near their parents. The time must not double with each level."""
    random, tree = np.random.default_rng(seed), 0
    ratios = np.where(random.random(23) < 0.3, 0.9999, random.uniform(0.8, 1, 23))
    for column, alpha in enumerate(np.cumprod(ratios)[::-1].tolist(), 1):
        tree = (alpha, [tree, column])
    z, columns = rarest ** random.uniform(0.7, 1, 24), random.permutation(24)
    required, optional = ({i: z[i] for i in part.tolist()} for part in np.split(columns, [6]))
    is_required = np.isin(np.arange(24), columns[:6])
    levels = np.where(is_required, z, 0), np.where(is_required, np.inf, z)
    with mp.workdps(60):
        wanted = float(all_exceed(tree, required) - all_exceed(tree, required, none_of=optional))
    assert tail_of(Copulas.logistic(forest_of([tree])[0]), *levels) == pytest.approx(wanted, rel=1e-6, abs=0)


@pytest.mark.parametrize("collector", [KeepDraws, Counts])
@pytest.mark.parametrize("agree", [True, False])
def test_the_stopping_rule_reads_any_state(collector, agree):
    random, collected = np.random.default_rng(0), collector()
    share_flat = np.array([0.25, 0.25, 0.25, 0.25 if agree else 1])[:, None]
    states = DeepOrFlat(random.random((4, 500)) < share_flat, random.uniform(0.9, 1, (4, 500)))
    collected.add(Draws(states, random.normal(size=(4, 500))))
    assert collected.enough(wanted_error=0.003) == agree


def test_a_tally_counts_deep_trees(fit):
    counts = Counts()
    counts.add(Draws(fit.sample.states, fit.sample.log_likelihood))
    tally = tmjax.Tally(counts, fit.record, fit.margins, fit.settings, fit.run)
    assert tally.trees().tree.tolist() == fit.trees().tree.tolist()
    assert tally.trees().probability.tolist() == [0.75, 0.25]
    for result in (fit, tally):
        assert result.partitions().clusters.tolist() == [[list("ABCE"), list("DF"), ["G"]]]


def test_tables_tell_apart_trees_with_the_same_clusters(fit):
    trees = fit.trees()
    assert trees.tree.tolist() == ["((A, E), C), B | D, F | G", "A, B, C, E | D, F | G"]
    assert trees.probability.tolist() == [0.75, 0.25]
    assert trees.clusters[1] == trees.clusters[2] == [list("ABCE"), list("DF"), ["G"]]
    nodes = fit.parameters(1)
    assert dict(zip(nodes.cluster.str.join(""), nodes["median"], strict=True)) == {
        "": 0.9, "ABCE": 0.6, "ACE": 0.45, "AE": 0.2, "DF": 0.5
    }  # fmt: skip
    assert fit.diagnostics()["mean"]["α0·α_k of A"] == pytest.approx(0.75 * 0.2 + 0.25 * 0.6)
    model = fit.adequacy.pairs.set_index(["first", "second"]).model
    assert model["C", "E"] == pytest.approx(0.75 * 2**0.45 + 0.25 * 2**0.6)


def test_predictions_average_over_the_trees(fit):
    def chance(z):
        return float(0.75 * all_exceed(DEEP, z) + 0.25 * all_exceed(FLAT, z))

    assert fit.exceedance({"A": 30, "C": 20, "E": 50}).probability == pytest.approx(
        chance({0: 30, 2: 20, 4: 50})
    )
    draws = fit.predict(100_000).to_numpy()
    for pair in combinations(range(7), 2):
        wanted = chance(dict.fromkeys(pair, 3))
        assert abs((draws[:, pair] > 3).all(1).mean() - wanted) < 4.5 * np.sqrt(wanted / len(draws))
    levels = fit.return_levels(lambda x: x.min(axis=1), columns=list("ABCEG"), periods=[100], draws=40)
    (error,) = levels.attrs["simulation_error"]
    assert chance(dict.fromkeys([0, 1, 2, 4, 6], levels.level[0])) == pytest.approx(0.01, rel=4 * error)


def test_figures_and_sentences_show_every_node(fit):
    boxes = [
        text.get_text().split()[0] for text in tmjax.plot.trees(fit, Figure()).texts if text.get_bbox_patch()
    ]
    assert sorted(boxes) == ["0.20", "0.45", "0.50", "0.50", "0.60", "0.60"]
    assert len(tmjax.plot.traces(fit, Figure())) == 5
    assert len(tmjax.plot.bivariate_fits(fit, Figure()).get_yticks()) == 21
    assert sum("at least" in detail for detail in sentences.answer(fit).details) == 1
