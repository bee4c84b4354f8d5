"""The consensus tree in the terminal, the notebook and the saved files, against the trees behind it."""

import html
import io
import json
import re

import dendropy
import numpy as np
import pandas as pd
import pytest
from rich.cells import cell_len
from rich.console import Console

import tmjax
from tests.report.made_up import NESTED, SIX, made_up_deep_fit, made_up_fit, tally_of
from tmjax.commands import output, places
from tmjax.posterior.consensus import consensus_of, outline_lines
from tmjax.report.terminal import print_summary


def printed(result, width=100, encoding="utf-8"):
    """The stream is strict, so that a character it lacks is an error."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    print_summary(result.to_dict(), Console(file=stream, width=width))
    stream.seek(0)
    return stream.read()


def shares(fit):
    """Of the draws that have the clade of columns 0 and 2, and that of 1 and 3, read from their α's."""
    alpha = fit.sample.states.pair_alpha()
    return np.mean(alpha[..., 0, 2] < 0.45), np.mean(alpha[..., 1, 3] < 0.7)


def groups_in(lines):
    """Read a drawing back by its indents, with its parts put in their places."""
    start, parts, open_ = lines[0].index("Consensus"), {}, []
    for line in lines[1:]:
        drawing = line[start:]
        found = re.match(r"[|`\- │├└─]*?(?:([o●])|(>)|(?<=[-─]) (?=\w))(.*)", drawing)
        if found is None:
            open_[-1][1].append(drawing.strip(" |│"))
            continue
        indent = found.start(3) - 1 - (not found[1] and not found[2])
        open_, rest = [entry for entry in open_ if entry[0] < indent], found[3].strip()
        own = [] if rest.startswith("part") and found[1] else [rest]
        if open_:
            open_[-1][1].append(own)
        else:
            parts[rest if rest.startswith("part") else "root"] = own
        open_.append((indent, own))
        own.append(bool(found[1]))
    groups = []

    def gather(item):
        if isinstance(item, str):
            return gather(parts[item]) if item in parts else set(re.findall(r"V\d+", item))
        members = set().union(*(gather(inner) for inner in item if not isinstance(inner, bool)))
        groups.extend([sorted(members)] * (True in item))
        return members

    gather(parts["root"])
    return sorted(groups)


def test_the_terminal_draws_each_node_with_its_probability_and_interval(deep):
    shown, (inner, pair) = printed(deep), shares(deep)
    lines = shown[shown.index("Probability") :].splitlines()[1:7]
    assert lines[1:] == [
        "     >0.999  0.60 (0.57–0.63)  ├─●",
        f"      {inner:.3f}  0.30 (0.29–0.31)  │ ├─● <script>, [bold]",
        "                               │ └── O'Hare, (east)",
        f"      {pair:.3f}  0.50 (0.48–0.52)  ├─● $x_1$, =A1",
        "                               └── wind",
    ]
    assert re.fullmatch(r" +0\.9\d \(0\.8\d–1\.00\)  ●", lines[0])
    assert f"exactly 1 with probability {1 - inner:.3f}" in shown
    whole = float(re.search(r"this tree has probability (0\.\d+)", shown)[1])
    assert whole == pytest.approx(inner + pair - 1, abs=0.001)
    assert "The chains agree on clade probabilities and pairs' α's: gap" in shown
    assert "cluster" not in shown and "α0" not in shown


def test_groups_just_short_of_a_majority_are_named_and_not_drawn():
    trees = [((0.9, [(0.4, [0, 1]), 2]), 0.4), ((0.9, [(0.4, [1, 2]), 0]), 0.33), ((0.9, [0, 1, 2]), 0.27)]
    shown = printed(made_up_deep_fit(trees, draws=2000))
    assert "● V1, V2, V3\n" in shown and "As a whole" not in shown
    assert re.search(r"not in the tree: V1, V2 \(0\.[34]\d\); V2, V3 \(0\.3\d\)\.", shown)


def test_two_levels_keep_their_table_and_gain_the_tree(fit):
    shown = printed(fit)
    assert shown.index("α0, between clusters") < shown.index(">0.999  0.40 (0.36–0.44)  ├─● <script>, [bold]")
    assert "Consensus" not in printed(made_up_fit({(0, 1): 1}))


def test_a_tally_has_means_and_a_fixed_shape_no_probabilities(deep):
    assert f"{shares(deep)[1]:.3f}  0.50    ├─● $x_1$, =A1" in printed(tally_of(deep))
    fixed = made_up_deep_fit([(NESTED[0][0], 1)])
    fixed.settings["tree"] = [[["V1", "V3"], "V5"], ["V2", "V4"], "V6"]
    shown = printed(fixed)
    assert "\n0.50 (0.48–0.52)  ├─● V2, V4" in shown and "agree on the pairs' α's" in shown
    assert "probability" not in shown.lower()


def test_each_site_gets_its_tree(deep_sites):
    north, south = printed(deep_sites).split("\n=South\n")
    assert "● <script>, [bold]" in north and "● <script>, O'Hare, (east)" in south
    assert re.search(r"=South +100 +3 +1\.00 +yes", south) and re.search(r"East +100 +0 +0\.70", south)


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
@pytest.mark.parametrize("width", [36, 50, 80, 250])
def test_the_drawing_holds_the_tree_at_any_width(width, encoding):
    random, nodes = np.random.default_rng(0), list(range(79))
    for alpha in np.linspace(0.1, 0.8, 50):
        # Joining the latest node to others makes the tree deep.
        chosen = {
            *random.choice(len(nodes) - 1, 1 + (random.random() < 0.3)),
            len(nodes) - random.choice([1, 1, 2]),
        }
        if len(chosen) > 1:
            rest = [node for place, node in enumerate(nodes) if place not in chosen]
            nodes = [*rest, (float(alpha), [nodes[place] for place in chosen])]
    truth = tmjax.Tree.from_nested((0.9, nodes))
    fit = made_up_deep_fit([((0.9, nodes), 1)], rows=12, draws=2, chains=2)
    lines = outline_lines(consensus_of(fit), width, encoding)
    expected = [sorted(f"V{column + 1}" for column in clade) for clade in [*truth.clades(), range(79)]]
    assert groups_in(lines) == sorted(expected)
    assert max(map(len, lines)) <= width
    assert sum(">0.999" in line for line in lines) == len(truth.clades())


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "cp437", "ascii"])
def test_hostile_names_stay_inside_the_drawing(encoding):
    names = ["東京" * 12, "a\nb", "\x1b[31mred", "Zürich " * 8, "[bold]", "x" * 70]
    shown = printed(made_up_deep_fit(NESTED, names, draws=50), 44, encoding)
    drawing = shown[shown.index(" Prob.") :].split("\n\n")[0]
    assert max(map(cell_len, drawing.splitlines())) <= 44
    assert "\x1b" not in shown and "a\\nb" in drawing and "[bold]" in drawing and drawing.count("x") >= 70
    assert "\\u25" not in shown and "\\u03b1" not in shown


def test_a_notebook_shows_the_tree_with_names_as_text(deep, deep_sites):
    for result in (deep, tally_of(deep)):
        shown = result._repr_html_()
        assert "├─● &lt;script&gt;, [bold]" in shown and "<script>" not in shown and "clusters" not in shown
    tree = "(<script>, [bold]), O'Hare, (east) | $x_1$, =A1 | wind"
    assert tree in repr(deep) and tree in html.unescape(deep_sites._repr_html_())


@pytest.fixture
def saved(tmp_path, monkeypatch):
    for slow_step in ((places, "save_report"), (places.ResultFolder, "finish")):
        monkeypatch.setattr(*slow_step, lambda *_: None)

    def save(result):
        output.deliver(result, tmp_path, as_json=True)
        tables = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("clades", "pair_alpha"))
        newick = {"schema": "newick", "rooting": "force-rooted"}
        return *tables, dendropy.TreeList.get(path=tmp_path / "consensus.nwk", **newick)

    return save


@pytest.mark.parametrize("keep_draws", [True, False])
def test_out_writes_the_clades_the_pairs_and_the_tree(deep, saved, keep_draws):
    clades, pairs, (tree,) = saved(deep if keep_draws else tally_of(deep))
    (inner, pair), alpha = shares(deep), deep.sample.states.pair_alpha()
    members = [[SIX[column] for column in clade] for clade in ([0, 2, 4], [0, 2], [1, 3], [0, 4])]
    assert clades.members.map(json.loads).tolist() == members
    np.testing.assert_allclose(clades.probability, [1, inner, pair, 1 - inner])
    of_pairs = alpha[..., *np.triu_indices(6, 1)].reshape(-1, 15)
    np.testing.assert_allclose(pairs["mean"], of_pairs.mean(0))
    if keep_draws:
        np.testing.assert_allclose(pairs[["lower", "upper"]].T, np.quantile(of_pairs, [0.025, 0.975], axis=0))
    assert "'=A1" in set(pairs["first"])
    node = tree.mrca(taxon_labels=["$x_1$", "=A1"])
    assert (node.label, len(node.leaf_nodes())) == (f"{pair:.3f}", 2)
    assert node.distance_from_tip() == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("keep_draws", [True, False])
def test_each_site_has_its_rows_and_a_tree_with_its_name(deep_sites, saved, keep_draws):
    tallies = tmjax.Fits({site: tally_of(fit) for site, fit in deep_sites.items()})
    clades, pairs, trees = saved(deep_sites if keep_draws else tallies)
    assert clades.site.value_counts().to_dict() == {"St. John's": 4, "'=South": 3}
    assert pairs.site.value_counts().tolist() == [15, 15, 1]
    assert [tree.seed_node.label for tree in trees] == list(deep_sites)
    assert [len(tree.internal_nodes()) for tree in trees] == [4, 4, 1]


def test_a_node_is_saved_no_higher_than_its_parent_and_printed_as_it_is(saved, tmp_path):
    # The pair's own node is at 0.7 whenever it exists, while the root's median is 0.3.
    trees = [((0.9, [(0.7, [0, 1]), 2]), 0.35), ((0.3, [(0.2, [0, 1]), 2]), 0.25), ((0.3, [0, 1, 2]), 0.4)]
    fit = made_up_deep_fit(trees)
    saved(fit)
    root, (child, _) = tmjax.Tree.from_newick((tmp_path / "consensus.nwk").read_text()).to_nested()
    assert child[0] == pytest.approx(root, abs=1e-5) and root < 0.32
    assert re.search(r"0\.6\d \(0\.\d\d–0\.7\d\)  ├─● V1, V2", printed(fit))


def test_the_new_files_are_not_replaced_unasked(tmp_path):
    (tmp_path / "consensus.nwk").write_text("mine")
    with pytest.raises(tmjax.InputError, match="--overwrite"):
        output.check_folder(tmp_path, overwrite=False)
