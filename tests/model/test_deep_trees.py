"""The forms of a tree of any depth, each against plain recursion on pairs of an α and children."""

import re
from itertools import combinations

import dendropy
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tmjax import InputError, Tree
from tmjax.model.deep.nodes import in_standard_order, nodes_of
from tmjax.model.deep.tree import tree_of
from tmjax.model.deep.tree_option import as_lists, read_shape, with_even_alphas
from tmjax.model.trees import Forest

AWKWARD = [
    "a b",
    "a_b",
    "x, y",
    "it's",
    '"q"',
    "(round)",
    "[square]",
    "Zürich 北",
    "c:d;",
    " e ",
    "0.5",
    "f g",
]


@st.composite
def trees(draw, sizes=range(2, 13)):
    """With children in any order. The α's lie on a coarse grid, so that unrelated nodes often share one."""

    def node(leaves, highest):
        if len(leaves) == 1:
            return leaves[0]
        level = draw(st.integers(max(len(leaves) - 1, highest - 2), highest))
        cuts = [
            0,
            *sorted(draw(st.sets(st.integers(1, len(leaves) - 1), min_size=1, max_size=3))),
            len(leaves),
        ]
        return level / 13, [node(leaves[cuts[k] : cuts[k + 1]], level - 1) for k in range(len(cuts) - 1)]

    return node(draw(st.permutations(range(draw(st.sampled_from(sizes))))), 13)


def leaves(node):
    return [node] if isinstance(node, int) else [leaf for child in node[1] for leaf in leaves(child)]


def walk(node, parent=None):
    yield node, parent
    for child in [] if isinstance(node, int) else node[1]:
        yield from walk(child, node)


def standard(node):
    if isinstance(node, int):
        return node
    return node[0], sorted(map(standard, node[1]), key=lambda child: min(leaves(child)))


def pair_alpha(tree):
    matrix = np.zeros((len(leaves(tree)),) * 2)
    for node, _ in walk(tree):
        for i, j in combinations(leaves(node), 2):
            matrix[i, j] = matrix[j, i] = node[0]
    return matrix


def as_written(tree):
    """The order and heights, without sorting the children."""
    order = np.array(leaves(tree), np.int32)
    return order, pair_alpha(tree)[order[:-1], order[1:]]


@given(trees())
def test_nested_pairs_and_newick_come_back(nested):
    tree = Tree.from_nested(nested)
    assert tree.to_nested() == standard(nested)
    assert tree.clades() == [sorted(leaves(n)) for n, _ in walk(standard(nested)) if len(leaves(n)) > 1][1:]
    np.testing.assert_array_equal(tree.pair_alpha(), pair_alpha(nested))
    assert eval(repr(tree)).to_nested() == standard(nested)
    again = Tree.from_newick(tree.to_newick())
    np.testing.assert_allclose(again.pair_alpha(), pair_alpha(nested), atol=1e-13)
    assert again.clades() == [list(map(str, clade)) for clade in tree.clades()]
    assert (again.heights.max() == 1) == (nested[0] == 1)


@given(st.lists(trees([7]), min_size=1, max_size=4))
def test_a_forest_holds_the_same_trees(several):
    forest = Forest.from_heights(*map(np.array, zip(*map(as_written, several), strict=True)))
    order, heights = forest.to_heights()
    for k, nested in enumerate(several):
        for found, wanted in zip((order[k], heights[k]), as_written(standard(nested)), strict=True):
            np.testing.assert_array_equal(found, wanted)
        assert tree_of(forest[k]).to_nested() == standard(nested)
        first_columns = {leaf: min(leaves(child)) for child in nested[1] for leaf in leaves(child)}
        assert forest.clusters[k].tolist() == [first_columns[column] for column in range(7)]
    np.testing.assert_array_equal(tree_of(forest).pair_alpha(), list(map(pair_alpha, several)))


@jax.jit
def table_and_standard_order(order, heights):
    nodes = nodes_of(order, heights)
    return nodes, in_standard_order(order, nodes)


@settings(max_examples=50)
@given(trees([2, 9]))
def test_the_table_of_nodes_and_the_standard_order(nested):
    order, heights = as_written(nested)
    with jax.enable_x64(True):
        nodes, in_order = jax.device_get(table_and_standard_order(order, heights))

    def under(row):
        return order[nodes.start[row] :][: nodes.size[row]].tolist() if row >= 0 else None

    rows = np.flatnonzero(nodes.exists)
    found = [(under(k), nodes.alpha[k], under(nodes.parent[k]), nodes.parent_alpha[k]) for k in rows]
    wanted = [
        (leaves(node), 0 if isinstance(node, int) else node[0], parent and leaves(parent), (parent or [1])[0])
        for node, parent in walk(nested)
    ]
    assert sorted(found) == sorted(wanted)
    assert [under(column) for column in range(len(order))] == [[column] for column in range(len(order))]
    for got, expected in zip(in_order, as_written(standard(nested)), strict=True):
        np.testing.assert_array_equal(got, expected)


def test_a_node_with_its_parents_alpha_is_merged_into_it():
    assert Tree.from_nested((0.5, [(0.5, [0, 2]), 1])).to_nested() == (0.5, [0, 1, 2])


def test_the_deepest_tree_goes_through_every_form():
    nested = 0
    for column in range(1, 128):
        nested = (column / 128, [nested, column])
    tree = Tree.from_newick(Tree.from_nested(nested).to_newick())
    assert tree_of(tree.forest()).to_nested() == nested


def test_names_are_in_natural_order_unless_given():
    nested = (0.9, [(0.5, ["gauge 10", "b"]), "gauge 2"])
    assert Tree.from_nested(nested).names == ("b", "gauge 2", "gauge 10")
    tree = Tree.from_nested(nested, pd.Index(["gauge 2", "gauge 10", "b"]))
    assert tree.pair_alpha()[1, 2] == 0.5
    assert eval(repr(tree)).names == tree.names


@given(trees([len(AWKWARD)]))
def test_awkward_names_survive_newick_here_and_through_dendropy(nested):
    text = Tree.from_nested(nested, AWKWARD).to_newick()
    assert sorted(Tree.from_newick(text).names) == sorted(AWKWARD)
    theirs = dendropy.Tree.get(data=text, schema="newick", rooting="force-rooted")
    taxa = {taxon.label: taxon for taxon in theirs.taxon_namespace}
    distance = theirs.phylogenetic_distance_matrix()
    matrix = [[distance(taxa[first], taxa[second]) / 2 for second in AWKWARD] for first in AWKWARD]
    np.testing.assert_allclose(matrix, pair_alpha(nested), atol=1e-12)
    for written in (text, theirs.as_string(schema="newick")):
        np.testing.assert_allclose(Tree.from_newick(written, AWKWARD).pair_alpha(), matrix, atol=1e-12)


@given(st.lists(st.text("a1 _'\"()[],:;\n\\é", max_size=5), min_size=3, max_size=3, unique=True))
def test_any_text_is_a_name(names):
    nested = (0.75, [(0.5, names[:2]), names[2]])
    assert Tree.from_newick(Tree.from_nested(nested, names).to_newick(), names).to_nested() == nested


@pytest.mark.parametrize(
    "text",
    [
        "((A_1:0.5,B:0.5):0.4,C:0.9);",
        "((A_1,B)0.5,C)0.9",
        "[&R] (\n (B : 5e-1, 'A_1':0.5[note])0.97:0.4,\n C:0.9 ):0.0;\n",
    ],
)
def test_ways_to_write_newick(text):
    assert Tree.from_newick(text).to_nested() == (0.9, [(0.5, ["A_1", "B"]), "C"])


@pytest.mark.parametrize(
    ("written", "place"),
    [
        ((0.5, [(0.6, ["A", "B"]), "C"]), "node over A, B is 0.6, which is above its parent's, 0.5"),
        ((0.5, [(0, ["A", "B"]), "C"]), "node over A, B is 0,"),
        ((np.nan, ["A", "B", "C"]), "node over A, B, C is nan"),
        ((0.9, [(0.5, ["A", "B"]), "A", "C"]), "'A' twice, in the node over A, B and in"),
        ((0.9, [(0.5, ["A", "X"]), "C"]), "'X' in the node over A, X"),
        ((0.9, [(0.5, [0, 3]), 1]), "3 in the node over 0, 3"),
        ((0.9, [(0.5, [0, -1]), 1]), "-1 in the node over 0, -1"),
        ((0.9, ["A", "C"]), "lacks B"),
        ((0.9, [(0.5, ["A"]), "B", "C"]), "tree[1][0] has one child"),
        ((0.9, ["C", ["A", "B"]]), "tree[1][1] is ['A', 'B']"),
        ((0.9, ["A", "B", None]), "tree[1][2] is None"),
        ("((A,B)0.6,C)0.5;", "node over A, B is 0.6"),
        ("((A,B),C)0.5;", "no α for the node over A, B (character 2)"),
        ("((A:0.6,B:0.6):-0.1,C:0.5);", "node over A, B (character 2) has the length -0.1"),
        ("((A:0.5,B:0.4):0.4,C:0.9);", "node over A, B (character 2) lie from 0.4 to 0.5"),
        ("((A:0.5,B):0.4,C:0.9);", "'B' (character 9) has no length"),
        ("((A:1,B:1):1,C:2);", "node over A, B, C is 2"),
        ("((A:x,B),C);", "not a number at character 5"),
        ("((A,B),C;", "closing bracket at character 9"),
        ("((A,),C);", "without a name at character 5"),
        ("(('A,B),C);", "partner at character 3"),
        ("(A,B,C)0.5; (A,B)", "end at character 13"),
        ("", "no opening bracket at character 1"),
        pytest.param("(" * 5000, "levels of brackets at character 130", id="endless"),
    ],
)
def test_a_malformed_tree_is_refused_with_its_place(written, place):
    with pytest.raises(InputError, match=re.escape(place)):
        (Tree.from_newick if isinstance(written, str) else Tree.from_nested)(written, list("ABC"))


@pytest.mark.parametrize(
    "written",
    [
        [[["D", "A"], "C"], ["B"], []],
        [[2, [0, 3]]],
        "((C:7,(A:1,D:2)95:3):1,B:1);",
        (1, [(0.5, [(0.2, ["A", "D"]), "C"]), "B"]),
        Tree.from_newick("(((A,D)0.1,C)0.2,B,E)0.3;", list("EDCBA")),
    ],
)
def test_ways_to_write_a_shape(written):
    names = pd.Index(list("ABCDE"))
    shape = read_shape(written, names)
    assert as_lists(shape, names) == [[["A", "D"], "C"], "B", "E"]
    assert with_even_alphas(shape).clades() == [[0, 2, 3], [0, 3]]
