import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tmjax
from tests.enumeration import all_partitions
from tests.oracles import exponent
from tmjax.model.partitions import (
    count_distinct,
    labels_from_clusters,
    reduce_to_trees,
    together,
)

PARTITIONS = all_partitions(5)
alphas = st.one_of(st.just(1.0), st.floats(0.1, 0.99))


def test_partitions_are_counted_by_the_bell_numbers():
    assert [len(np.unique(all_partitions(d), axis=0)) for d in range(1, 7)] == [1, 2, 5, 15, 52, 203]


@given(alphas, st.lists(alphas, min_size=5, max_size=5))
def test_a_tree_is_the_same_distribution_in_its_one_form(alpha0, alpha):
    z, count = [0.7, 2.5, 1.1, 4.0, 0.9], len(PARTITIONS)
    reduced = reduce_to_trees(PARTITIONS, np.full(count, alpha0), np.tile(alpha, (count, 1)))
    for labels, tree, root, within in zip(PARTITIONS, *reduced, strict=True):
        wanted = float(exponent(z, labels.tolist(), alpha0, alpha))
        assert float(exponent(z, tree.tolist(), root, within / root)) == pytest.approx(wanted)
        sizes = np.bincount(tree)[tree]
        assert sizes.max() < 5
        np.testing.assert_array_equal(within < root, sizes > 1)


def test_distinct_rows_and_pairs_are_counted():
    labels = PARTITIONS[[3, 3, 7, 3, 0, 7, 3]]
    distinct, counts, rank = count_distinct(labels)
    assert counts.tolist() == [4, 2, 1]
    np.testing.assert_array_equal(distinct[rank], labels)
    np.testing.assert_array_equal(together(labels), (labels[:, None] == labels[..., None]).sum(0))


def test_clusters_by_name():
    assert labels_from_clusters([["d", "b"]], "abcd").tolist() == [0, 1, 2, 1]
    for tree, message in (([["a", "x"]], "not a variable"), ([["a"], ["a"]], "twice"), (["a"], "not a list")):
        with pytest.raises(tmjax.InputError, match=message):
            labels_from_clusters(tree, "abcd")
