"""`fit` and `maximum_likelihood` read `tree=` alike."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.report.made_up import deep_logistic
from tmjax import pipeline
from tmjax.model.deep.tree_option import read_fixed_trees, read_shape

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
NAMES = list("ABCDE")
TWO_LEVELS = (0.9, [(0.5, [0, 1]), (0.4, [2, 3, 4])])
DEEPER = (0.9, [(0.6, [(0.3, [0, 1]), 2]), (0.4, [3, 4])])
Z = pd.DataFrame(deep_logistic(np.random.default_rng(0), 40, TWO_LEVELS), columns=NAMES)
LABELS = [7, 7, 1, 1, 1]


class Read(Exception):
    """Stops a call once it has read its tree, so that nothing is compiled."""


@pytest.fixture
def read_by_both(monkeypatch):
    """Return what `fit` starts from, and the clades that `maximum_likelihood` would estimate."""

    def stop_fit(*arguments):
        raise Read(read_fixed_trees(*arguments)[0].start)

    def stop_estimate(*arguments, **options):
        raise Read([node.members for node in read_shape(*arguments, **options).below()])

    monkeypatch.setattr(pipeline, "read_fixed_trees", stop_fit)
    monkeypatch.setattr("tmjax.estimate.maximum_likelihood.read_shape", stop_estimate)

    def read(tree, z=Z):
        with pytest.raises(Read) as start:
            tmjax.fit(z, margins="frechet", tree=tree)
        with pytest.raises(Read) as clades:
            tmjax.maximum_likelihood(z, tree)
        return start.value.args[0], clades.value.args[0]

    return read


@pytest.mark.parametrize(
    "tree",
    [
        [["A", "B"], ["C", "D", "E"]],
        (("E", "C", "D"), {"A", "B"}),
        [[0, 1], np.arange(2, 5)],
        LABELS,
        np.array(LABELS),
        jnp.array(LABELS),
        pd.Series(LABELS),
        pd.Series(LABELS, NAMES)[::-1],
        dict(zip(NAMES[::-1], LABELS[::-1], strict=True)),
        "A, B | C, D, E",
        "[0, 0, 1, 1, 1]",
        "[['A', 'B'], ['C', 'D', 'E']]",
        "((A,B),(C,D,E));",
        "((A,B),(C,D,E))",
        TWO_LEVELS,
        tmjax.Tree.from_nested(TWO_LEVELS),
    ],
)
def test_every_form_of_two_levels(read_by_both, tree):
    start, clades = read_by_both(tree)
    assert (start.tolist(), clades) == ([0, 0, 2, 2, 2], [[0, 1], [2, 3, 4]])


@pytest.mark.parametrize(
    "tree",
    [
        [[["A", "B"], "C"], ["D", "E"]],
        [[[0, 1], 2], [3, 4]],
        "(A, B), C | D, E",
        "[1] (((A:1,B:1):2,C:5):1,(D:1,E:1):1);",
        DEEPER,
        tmjax.Tree.from_newick("(((A,B)0.3,C)0.6,(D,E)0.4)0.9;", NAMES[::-1]),
    ],
)
def test_every_form_of_a_deeper_tree(read_by_both, tree):
    start, clades = read_by_both(tree)
    assert start.clades() == clades == [[0, 1, 2], [0, 1], [3, 4]]


def test_a_tree_in_a_file(read_by_both, tmp_path):
    (file := tmp_path / "tree.nwk").write_text("((A,D),B);")
    for tree in (file, str(file)):
        start, clades = read_by_both(tree)
        assert (start.tolist(), clades) == ([0, 1, 2, 0, 4], [[0, 3]])


@pytest.mark.parametrize(
    ("tree", "labels"), [([], range(5)), (NAMES, range(5)), ([NAMES], [0] * 5), ([3] * 5, [0] * 5)]
)
def test_the_logistic_model_has_no_clade_but_keeps_its_partition(read_by_both, tree, labels):
    start, clades = read_by_both(tree)
    assert (start.tolist(), clades) == (list(labels), [])


@pytest.mark.parametrize("tree", [[[1, 2]], [["1", "2"]], "1, 2", [[1, 2], 3]])
def test_a_number_is_a_name_before_it_is_a_column(read_by_both, tree):
    start, clades = read_by_both(tree, Z.set_axis([5, 4, 3, 2, 1], axis=1))
    assert (start.tolist(), clades) == ([0, 1, 2, 3, 3], [[3, 4]])


@pytest.mark.parametrize(
    "text",
    [
        "((A:0.1,B:-0.02):-0.3,('C; c':1,D:1,E:1):0.2);",
        "#nexus\nbegin trees;\n tree one = [&R] ((A,B),('C; c',D,E));\nend;\n",
        "#NEXUS\n[R-package APE; it's a comment]\nBEGIN TAXA;\n DIMENSIONS NTAX = 5;\nEND;\n"
        "BEGIN TREES;\n TRANSLATE\n"
        "1 E,\n2\t'C; c', 3 A, 4 D, 5 B\n;\n TREE * UNTITLED = [&U] ((3:1,5:-1)[&p=1]:1,(1,2,4));\nEND;\n",
    ],
)
def test_the_files_of_phylogenetic_software_give_their_shape(text, tmp_path):
    (tmp_path / "tree.txt").write_text(text)
    shape = read_shape(str(tmp_path / "tree.txt"), ["A", "B", "C; c", "D", "E"])
    assert [node.members for node in shape.below()] == [[0, 1], [2, 3, 4]]


def test_numbered_names_are_not_mixed_with_columns():
    with pytest.raises(tmjax.InputError, match="names 0, which is not a variable"):
        read_shape([[0, 2]], [1, 2, 3])


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (3, "list of clusters"),
        ([0, 0, 1], "3 labels for 5 variables"),
        (["A", "B"], "'A' is not a list"),
        ("A, X", "'X', which is not a variable"),
        ([[0, 5]], "5, which is not a variable"),
        ([["A", "B"], ["B", "C"]], "'B' twice"),
        (pd.Series(LABELS, list("ABCDX")), "no entry for 'E'"),
        ("((A,B),C", "character 9"),
        ("absent.nwk", "Could not read a tree"),
        ("~nobody_of_this_name/absent.nwk", "Could not read a tree"),
        ("['A',{[]:1}]", "looks like nested lists"),
        ("#NEXUS begin trees; tree a = (A,B); tree b = (A,C); end;", "has 2 trees"),
        (tmjax.Tree.from_nested((0.5, [0, 1])), "2 variables, and the data 5"),
    ],
)
def test_both_refuse_a_bad_tree_in_the_same_words(tree, message):
    with pytest.raises(tmjax.InputError, match=message) as of_fit:
        tmjax.fit(Z, margins="frechet", tree=tree)
    with pytest.raises(tmjax.InputError) as of_estimate:
        tmjax.maximum_likelihood(Z, tree)
    assert str(of_fit.value) == str(of_estimate.value)
