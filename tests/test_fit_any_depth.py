"""The options of `fit` that go with trees of any depth."""

import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.report.made_up import deep_logistic
from tmjax.model.deep.tree_option import read_fixed_tree

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
NAMES = ["A", "B", "C c", "D", "E"]
TRUTH = (0.9, [(0.55, [(0.2, [0, 1]), 2]), (0.4, [3, 4])])
CLADES = [["A", "B", "C c"], ["A", "B"], ["D", "E"]]
Z = pd.DataFrame(deep_logistic(np.random.default_rng(0), 150, TRUTH), columns=NAMES)


@pytest.mark.parametrize(
    "written",
    [
        "(((A,B),'C c'),(D,E));",
        "(((A:0.2,B:0.2):0.35,C_c:0.55):0.35,(D:0.4,E:0.4):0.5);",
        "(A, B), C c | D, E",
        "[[['A', 'B'], 'C c'], ['D', 'E']]",
        [[["A", "B"], "C c"], ["D", "E"]],
        tmjax.Tree.from_nested(TRUTH, NAMES),
    ],
    ids=["Newick", "with lengths", "as printed", "lists as text", "lists", "Tree"],
)
def test_every_way_to_write_a_fixed_tree(written):
    assert read_fixed_tree(written, NAMES, 2).start.clades() == [[0, 1, 2], [0, 1], [3, 4]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_fixed_tree_comes_from_a_file_and_keeps_to_two_levels_if_it_can(tmp_path, encoding):
    (tmp_path / "tree.nwk").write_text("((A,B,'C c'),\r\n(D,E));\r\n", encoding=encoding)
    assert read_fixed_tree(str(tmp_path / "tree.nwk"), NAMES, 2).start.tolist() == [0, 0, 0, 3, 3]
    assert read_fixed_tree(tmp_path / "tree.nwk", NAMES, "any").start.clades() == [[0, 1, 2], [3, 4]]


def test_the_lengths_of_a_fixed_tree_are_not_used_and_may_be_negative():
    tree = read_fixed_tree("(((A:0.7,B:0.7):-0.2,C_c:0.5):0.4,(D:0.4,E:0.4):0.5);", NAMES, "any")
    assert sorted(tree.start.clades()) == [[0, 1], [0, 1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"depth": 3}, "2.*any"),
        ({"sampler": "paper"}, "two levels"),
        ({"max_clusters": 2}, "node_weight"),
        ({"node_weight": 0}, "node_weight"),
        ({"tree": "absent.nwk"}, "Could not read a tree from absent.nwk"),
        ({"tree": "(((A,B),'C c'),(D,F));"}, "F"),
        ({"tree": "(((A,B),'C c'),(D,A));"}, "A"),
    ],
)
def test_what_cannot_go_with_any_depth_is_refused(options, words):
    with pytest.raises(tmjax.InputError, match=words):
        tmjax.fit(Z, margins="frechet", **{"depth": "any"} | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"margins": "rank"},
        {"margins": "gev", "rungs": 2},
        {"margins": "frechet", "engine": "batched", "precision": "float32", "draws": 1000},
        {"margins": "rank", "likelihood": "censored", "threshold": 0.5},
    ],
    ids=lambda options: " ".join(map(str, options.values())),
)
def test_a_fit_finds_the_tree_and_predicts(options):
    fit = tmjax.fit(np.log(Z) if options["margins"] == "gev" else Z, depth="any", **options)
    assert fit.converged
    assert fit.consensus().clades() == CLADES
    pairs, truth = (
        fit.pair_alpha(level=0.999),
        tmjax.Tree.from_nested(TRUTH).pair_alpha()[np.triu_indices(5, 1)],
    )
    assert ((pairs.lower < truth) & (truth < pairs.upper)).all()

    levels = fit.record.values.quantile(0.8)[["A", "B", "C c"]]
    chance = fit.exceedance(levels.to_dict()).probability
    simulated = (fit.predict(40_000)[levels.index] > levels).all(axis=1).mean()
    # The two take their own 1,000 or so draws of the parameters, whose spread is a quarter of the chance.
    assert abs(simulated - chance) < 4.5 * np.sqrt(chance / 40_000 + (chance / 4) ** 2 / 500)
    ten, hundred = fit.return_levels(lambda x: x.min(axis=1), periods=[10, 100]).level
    assert ten < hundred
