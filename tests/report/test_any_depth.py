"""The figures, sentences and page of a fit of any depth, against the trees that it was made from."""

import re
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from tests.report.made_up import NESTED, SIX, made_up_deep_fit, tally_of
from tests.report.test_consensus_text import shares
from tests.report.test_figures import drawn_text, tick_labels
from tests.report.test_page import Page
from tmjax import InputError, plot
from tmjax.report import page, sentences
from tmjax.report.figures import pairs

ORDER = [SIX[column] for column in (0, 2, 4, 1, 3, 5)]


def test_the_dendrogram_puts_each_node_at_its_alpha(deep):
    ax, (inner, pair) = plot.dendrogram(deep, Figure()), shares(deep)
    assert tick_labels(ax.yaxis) == ORDER and set(ORDER) <= set(drawn_text(ax.figure))
    sure, unsure = (np.column_stack(line.get_data()) for line in ax.lines)
    np.testing.assert_allclose(sure, [[0.9, 2.5], [0.6, 1.5]], atol=0.01)
    np.testing.assert_allclose(unsure, [[0.3, 0.5], [0.5, 3.5]], atol=0.002)
    labels = {text.xy[1]: text.get_text() for text in ax.texts}
    assert labels == {1.5: ">99%", 0.5: f"{inner:.0%}", 3.5: f"{pair:.0%}"}
    bars = {bar[0, 1]: bar[:, 0] for bar in ax.collections[1].get_segments()}
    for row, alpha in {0.5: 0.3, 1.5: 0.6, 3.5: 0.5}.items():
        # Four Monte Carlo errors of a 2.5% quantile of 1,400 draws are 0.3 deviations.
        np.testing.assert_allclose(bars[row], alpha * (1 + 0.025 * np.array([-1.96, 1.96])), rtol=0.3 * 0.025)


def test_a_tally_has_a_dendrogram_without_bars(deep):
    ax = plot.dendrogram(tally_of(deep), Figure())
    assert len(ax.collections) == 1 and len(ax.texts) == 3
    assert tick_labels(plot.pair_alpha(tally_of(deep), Figure()).yaxis) == ORDER


def test_no_two_labels_touch_with_79_long_names(wide):
    ax = plot.dendrogram(wide, Figure())
    FigureCanvasAgg(ax.figure).draw()
    labels = [*ax.texts, *ax.get_yticklabels(), ax.xaxis.label, ax.get_legend()]
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) == 77 + 79 + 2 and len(set(tick_labels(ax.yaxis))) == 79
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_the_matrix_follows_the_dendrogram(deep):
    ax, columns = plot.pair_alpha(deep, Figure()), [SIX.index(name) for name in ORDER]
    assert tick_labels(ax.xaxis) == tick_labels(ax.yaxis) == ORDER
    expected = deep.sample.states.pair_alpha().mean((0, 1))[np.ix_(columns, columns)]
    np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-12)
    assert [(box.get_x(), box.get_width()) for box in ax.patches] == [(-0.5, 3), (-0.5, 2), (2.5, 2)]
    together = plot.coclustering(deep, Figure())
    assert tick_labels(together.yaxis) == ORDER and [box.get_width() for box in together.patches] == [3, 2]


def test_traces_are_of_all_draws_unless_a_tree_is_chosen(deep):
    axes, alpha = plot.traces(deep, Figure()), deep.sample.states.pair_alpha()
    titles = [ax.get_title("left").replace("\\", "") for ax in axes]
    assert titles[:3] == ["log-likelihood", "α of the root", "number of clades"]
    np.testing.assert_array_equal(axes[2].lines[1].get_ydata(), 2 + (alpha[1, :, 1, 3] < 0.7))
    traces = [ax.lines[0].get_ydata() for ax in axes]
    assert len(traces) == 6 and not any(np.array_equal(*two) for two in combinations(traces, 2))
    of_pair = axes[titles.index("α of $x_1$ and =A1")]
    np.testing.assert_array_equal(of_pair.lines[3].get_ydata(), alpha[3, :, 1, 3])
    assert plot.traces(deep, Figure(), rank=1)[2].get_title("left") == "α of <script>, [bold]"


def test_a_chain_that_strays_leaves_the_diagonal():
    fit = made_up_deep_fit([(NESTED[0][0], 1)], draws=20)
    other = made_up_deep_fit([(NESTED[2][0], 1)], draws=20)
    fit.sample.forest.labels[0] = other.sample.forest.labels[0]
    first, second, *_ = plot.clade_agreement(fit, Figure()).lines
    np.testing.assert_array_equal(first.get_data(), [[1, 1, 0.75, 0.25], [1, 1, 0, 1]])
    np.testing.assert_array_equal(second.get_ydata(), [1, 1, 1, 0])


def test_many_pairs_are_set_against_their_joint_values():
    fit = made_up_deep_fit([((0.9, [(0.3, [0, 1]), *range(2, 11)]), 1)], draws=50)
    own = fit.pair_alpha().reset_index().assign(alpha=0.85, lower=0.8, upper=0.95)
    overlap, apart = pairs.draw_pairs(fit, own, Figure(), None).collections
    np.testing.assert_allclose(apart.get_offsets(), [[0.3, 0.85]], atol=0.005)
    np.testing.assert_allclose(overlap.get_offsets(), [[0.9, 0.85]] * 54, atol=0.01)


def test_sites_are_compared_by_their_clades(deep_sites):
    ax, (inner, pair) = plot.site_clades(deep_sites, Figure()), shares(deep_sites["St. John's"])
    assert tick_labels(ax.xaxis)[1:] == ["$x_1$, =A1", "<script>, O'Hare, (east)", "<script>, [bold]"]
    expected = [[1, pair, 1 - inner, inner], [1, 1, 1, 0], [np.nan] * 4]
    np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), expected)
    keys = [text.get_text() for text in plot.site_trees(deep_sites, Figure()).get_legend().texts]
    assert len(keys) == 4 and keys[3] == "D: (<script>, [bold]), O'Hare, (east)"
    # The pair shares a cluster at both sites, but is a clade only at the first.
    clade, not_one, _ = plot.site_map(deep_sites, Figure(), variables=["<script>", "[bold]"]).collections
    assert [*clade.get_array(), *not_one.get_array()] == pytest.approx([0.3, 0.6], abs=0.005)


def test_the_sentences_read_the_consensus(deep):
    answer, (inner, _) = sentences.answer(deep), shares(deep)
    assert answer.headline == "<script>, [bold] and O'Hare, (east) go extreme together."
    assert "Of its 3 groups, 1 has 95% or more" in answer.certainty
    assert "agree on the clades' probabilities and the pairs' α's" in answer.certainty
    outer, closest, _, alone, root = answer.details
    # 2 - 2^α is 48.4% at 0.6, and 76.9% at 0.3.
    assert "at least 48%" in outer and re.search(
        rf"probability {inner:.0%}\).* the other is too is 77%", closest
    )
    assert alone == "wind belongs to no group." and f"independent with probability {1 - inner:.0%}" in root


def test_the_headline_names_the_core_of_a_sure_group():
    fit = made_up_deep_fit([((0.9, [(0.6, [(0.3, [0, 1]), 2]), (0.5, [3, 4])]), 1)], draws=100)
    assert sentences.answer(fit).headline == (
        "V4 and V5 go extreme together. So do V1, V2 and V3, and V1 and V2 most of all."
    )


def test_a_large_tree_is_summed_up(wide):
    answer = sentences.answer(wide)
    assert (
        answer.headline
        == "Not converged: The 79 variables go extreme together in 77 groups, nested up to 77 deep."
    )
    assert answer.details[0].startswith("The widest group has all but Discharge at gauge 78 of")
    assert len(answer.details) == 4


@pytest.mark.parametrize(
    ("alpha", "headline"),
    [(1.0, "show little sign"), (0.6, "go extreme together, and no group of them clearly")],
)
def test_a_tree_without_clades_claims_none(alpha, headline):
    fit = made_up_deep_fit([((alpha, [0, 1, 2]), 1)], draws=100)
    assert headline in sentences.answer(fit).headline
    assert not plot.dendrogram(fit, Figure()).texts
    with pytest.raises(InputError, match="none to compare"):
        plot.clade_agreement(fit, Figure())


def test_the_page_leads_with_the_tree_and_says_nothing_of_two_levels(deep, tmp_path):
    assert page.write_report(deep, tmp_path / "deep.html") == []
    report = Page(tmp_path / "deep.html")
    figures = report.figure_text()
    assert len(figures) == 10 and all(name in text for name in SIX for text in figures[:2])
    assert "α at which variables meet" in figures[0] and "script" not in report.tags
    read = report.text[: report.text.index("Data and settings")] + " ".join(figures)
    assert not re.search("cluster|α₀|tree 1", read)
    assert re.search(rf"<script>, \[bold\] ?{shares(deep)[0]:.3f}", report.text)


def test_the_page_of_many_sites_counts_clades(deep_sites, tmp_path):
    assert page.write_report(deep_sites, tmp_path / "sites.html") == []
    report = Page(tmp_path / "sites.html")
    assert "<script>, [bold] and O'Hare, (east) form a group at 2 of the 2 sites" in report.text
    assert "<script> and [bold] form a group at 1 of the 2 sites" in report.text
    assert "(<script>, O'Hare, (east)), [bold] | $x_1$, =A1 | wind" in report.text
    assert len(report.figure_text()) == 4
