"""What each figure holds, against the values that the fit was made from."""

import io
import runpy
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import signal, stats

import tmjax
from tests.report.made_up import AWKWARD, made_up_fit
from tmjax import Fits, InputError, TmjaxWarning, pairwise_logistic, plot
from tmjax.report import panels
from tmjax.report.figures import canvas
from tmjax.report.figures.structure import variable_order


def drawn_text(figure):
    """As a reader sees it. Text that was taken for mathematics falls into pieces."""
    svg = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    return [node.text for node in ElementTree.fromstring(svg.getvalue()).findall(".//{*}text")]


def tick_labels(axis):
    return [label.get_text().replace("\\", "") for label in axis.get_ticklabels()]


def levels(shift=0):
    probability = np.array([0.999, 0.5, 0.9, 0.99])
    level = shift + stats.gumbel_r.ppf(probability, 40, 15)
    return pd.DataFrame({"probability": probability, "level": level, "lower": level - 5, "upper": level + 9})


def test_plot_is_loaded_on_first_use():
    code = "import sys, tmjax; sys.modules['tmjax.plot'] = 7; print('matplotlib' in sys.modules, tmjax.plot)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False 7\n"


def test_importing_and_drawing_leave_matplotlib_alone():
    with mpl.rc_context():
        mpl.rcdefaults()
        before = dict(dict.items(mpl.rcParams))
        for path in Path(canvas.__file__).parents[1].rglob("*.py"):
            runpy.run_path(path)
        runpy.run_path(plot.__file__)
        assert panels.render("", "", lambda figure: plot.return_levels(levels(), figure)).image
        assert dict(dict.items(mpl.rcParams)) == before


def test_without_axes_the_figure_is_pyplots():
    figure = plot.return_levels(levels()).figure
    assert figure is plt.gcf()
    plt.close(figure)


@given(st.text(r"$\_^{}x <&" + "\x07", min_size=1, max_size=8).filter(str.strip))
def test_any_name_is_drawn_as_it_is_written(name):
    figure = Figure()
    figure.text(0, 0, canvas.plain(name, 99))
    assert [text.strip() for text in drawn_text(figure)] == [name.replace("\x07", r"\x07").strip()]


def test_trees_show_probabilities_and_parameters(fit):
    ax = Figure().add_subplot()
    assert plot.trees(fit, ax) is ax
    text = drawn_text(ax.figure)
    first, second = (np.mean(fit.sample.tree[..., 3] == label) for label in (3, 1))
    assert {f"Tree 1: {first:.3f}", f"Tree 2: {second:.3f}", "0.40", "0.36–0.44", "0.70*"} <= set(text)
    assert "α₀ = 0.80 (0.76–0.84)" in text
    assert [name for name in text if name in AWKWARD] == ["<script>", "[bold]", "$x_1$", "=A1"] * 2


def test_the_heat_map_is_ordered_with_its_labels(fit):
    ax = plot.coclustering(fit, Figure())
    names = tick_labels(ax.yaxis)
    assert names == tick_labels(ax.xaxis) == ["<script>", "[bold]", "$x_1$", "=A1"]
    np.testing.assert_array_equal(ax.collections[0].get_array(), fit.coclustering().loc[names, names])
    assert [(box.get_xy(), box.get_width()) for box in ax.patches] == [((-0.5, -0.5), 2)]


@settings(max_examples=10)
@given(st.lists(st.lists(st.integers(0, 3), min_size=8, max_size=8), min_size=1, max_size=5))
def test_the_order_keeps_the_best_clusters_whole(partitions):
    trees = {tuple(map(labels.index, labels)) for labels in partitions}
    fit = made_up_fit(dict.fromkeys(trees, 1 / len(trees)), rows=12, draws=20)
    order = variable_order(fit)
    assert sorted(order) == list(range(8))
    best = fit.sample.trees.labels[0][order]
    assert np.sum(best[1:] != best[:-1]) == len(set(best)) - 1


def test_traces_hold_only_the_draws_of_one_tree(fit):
    axes = plot.traces(fit, Figure(), rank=2)
    assert len(axes) == 3
    inside = fit.sample.tree[2, :, 3] == 1
    np.testing.assert_array_equal(axes[2].lines[2].get_ydata(), fit.sample.within[2, inside, 1])
    assert "α₀αₖ of $x_1$, =A1" in drawn_text(axes[0].figure)


def test_autocorrelations_are_those_of_a_known_process():
    fit = made_up_fit({(0, 1): 1}, draws=20_000)
    fit.sample.alpha0[:] = 0.5 + signal.lfilter([1], [1, -0.7], fit.sample.alpha0 - 0.8)
    curve = plot.autocorrelations(fit, Figure(), lags=10).lines[0].get_ydata()
    # Four standard errors, by Bartlett's formula.
    np.testing.assert_allclose(curve, 0.7 ** np.arange(11), atol=4 * np.sqrt(1.49 / 0.51 / 80_000))


def test_gelman_rubin_follows_a_chain_that_strays():
    fit = made_up_fit({(0, 0, 2): 1}, alpha0=1)
    fit.sample.within[0, 250:] += 0.2
    ax = plot.gelman_rubin(fit, Figure())
    assert ax.lines[0].get_label() == "α₀ (constant)"
    iteration, value = ax.lines[1].get_data()
    draws = fit.sample.within[..., 0]
    expected = np.sqrt(499 / 500 + draws.mean(1).var(ddof=1) / draws.var(1, ddof=1).mean())
    assert value[iteration == 250] < 1.02 < 1.2 < value[-1] == pytest.approx(expected)
    assert ax.get_ylim()[1] > value[-1]


def test_each_pair_is_drawn_beside_its_joint_value(fit):
    ax = plot.bivariate_fits(fit, Figure())
    names = tick_labels(ax.yaxis)
    assert len(set(names)) == 6 and names[0] == "<script> – [bold]"
    joint, own, _, between, others, _ = (np.array(line.get_xdata()) for line in ax.lines)
    assert [joint[0], between[0]] == pytest.approx([0.4, 0.8], abs=0.005)
    alone = {
        f"{pair.first} – {pair.second}": pair.alpha for pair in pairwise_logistic(fit.margins.z).itertuples()
    }
    assert [*own, *others] == [alone[name] for name in names]


def test_quantile_plots_are_on_the_gumbel_scale(fit):
    axes = plot.qq(fit, Figure(), variables=["$x_1$", "=A1"])
    x, y = axes[1].lines[1].get_data()
    np.testing.assert_allclose(x, stats.gumbel_r.ppf(np.arange(1, 101) / 101))
    np.testing.assert_allclose(y, np.log(np.sort(fit.record.values["=A1"])))
    # The largest of 100 Gumbel values is Gumbel, moved by log 100.
    top = axes[1].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(stats.gumbel_r.ppf(0.975, np.log(100)))
    assert "$x_1$" in drawn_text(axes[0].figure)


def test_a_censored_fit_shows_only_its_tail():
    fit = made_up_fit({(0, 1): 1}, rows=1000, threshold=0.9)
    shown = np.exp(plot.qq(fit, Figure())[0].lines[1].get_ydata())
    z = fit.margins.z.V1
    np.testing.assert_allclose(shown, np.sort(z[z > fit.margins.thresholds[0]]))


def test_gumbel_return_levels_are_straight_lines_over_the_aqi_categories():
    ax = plot.return_levels({"_2006": levels(), "$2014$": levels(-10)}, Figure(), aqi=True)
    x, y = ax.lines[1].get_data()
    assert np.all(np.diff(x) > 0)
    np.testing.assert_allclose(y, 30 + 15 * x)
    np.testing.assert_allclose(stats.gumbel_r.cdf(ax.get_xticks()), [float(p) for p in tick_labels(ax.xaxis)])
    assert [band.get_y() for band in ax.patches][1:] == [50, 100, 150]
    assert {"_2006", "$2014$", "Good", "Moderate", "1,000"} <= {
        text.strip() for text in drawn_text(ax.figure)
    }


@pytest.mark.parametrize("periods", [[100], [30, 40], [1.1, 1.5], [2, 1e12]])
def test_probabilities_are_labelled_over_any_range(fit, periods):
    ax = plot.return_levels(fit.return_levels("=A1", periods=periods), Figure())
    labels = np.array([float(p) for p in tick_labels(ax.xaxis)])
    assert 2 <= len(set(labels)) == len(labels) <= 7
    np.testing.assert_allclose(1 - labels, stats.gumbel_r.sf(ax.get_xticks()), rtol=0.005)


def test_sites_with_other_variables_share_a_letter(fits):
    ax = plot.site_trees(fits, Figure(), top=2)
    keys = [text.get_text() for text in ax.get_legend().get_texts()]
    assert keys == ["A: no cluster: one α for all pairs", "B: CO, NO", "other trees"]
    widths = [np.ptp(bar.vertices[:, 0]) for bar in ax.collections[1].get_paths()]
    assert widths == pytest.approx([fits["<b>North</b>"].trees().probability[1], 1])
    assert {"<b>North</b> (1)", "$outh$ (2)", "no T", "no NO, T"} <= set(drawn_text(ax.figure))


def test_maps_put_each_value_at_its_place(fits):
    with pytest.warns(TmjaxWarning, match="Lost"):
        root, pair = (plot.site_map(fits, Figure(), variables=names) for names in (None, ["NO", "CO"]))
    np.testing.assert_array_equal(root.collections[0].get_offsets(), [[-122, 38], [-118, 34], [-116, 36]])
    assert root.collections[0].get_array().tolist() == pytest.approx([0.9, 0.7, 0.6], abs=0.005)
    assert root.get_aspect() == pytest.approx(1 / np.cos(np.radians(36)))
    assert pair.collections[0].get_array().tolist() == pytest.approx([0.4, 0.4], abs=0.01)
    np.testing.assert_array_equal(pair.collections[1].get_offsets(), [[-116, 36]])


def test_variables_are_mapped_with_their_strongest_links(tmp_path):
    places = {"a": (50, 359), "b": (51, 3), "c": (50, 1), "$d_1$": (52, 3)}
    made = made_up_fit({(0, 1, 0, 1, 4): 1}, [*places, "lost"], record={"positions": places})
    made.save(tmp_path / "fit.nc")
    with pytest.warns(TmjaxWarning, match="lost"):
        ax = plot.variable_map(tmjax.load(tmp_path / "fit.nc"), Figure())
    lines = ax.collections[0]
    links = {
        str(ends.tolist()): alpha for ends, alpha in zip(lines.get_segments(), lines.get_array(), strict=True)
    }
    strong, weak = ("[[-1.0, 50.0], [1.0, 50.0]]", "[[3.0, 51.0], [3.0, 52.0]]"), "[[3.0, 51.0], [1.0, 50.0]]"
    assert links == pytest.approx(dict.fromkeys(strong, 0.4) | {weak: 0.8}, abs=0.01)
    with pytest.raises(InputError, match="`coordinates=`"):
        plot.variable_map(made_up_fit({(0, 1): 1}), Figure())


def test_a_map_can_span_the_date_line():
    sites = {str(east): made_up_fit({(0, 1): 1}, record={"coordinates": (-17, east)}) for east in (179, -179)}
    ax = plot.site_map(Fits(sites), Figure())
    assert np.ptp(ax.get_xlim()) < 3
    assert {"179°E", "179°W", "17°S"} <= set(drawn_text(ax.figure))


@pytest.mark.parametrize(
    ("draw", "remedy"),
    [
        (lambda fit, fits: plot.trees(fits), "Choose it first"),
        (lambda fit, fits: plot.trees(fit.trees()), "tmjax.fit"),
        (lambda fit, fits: plot.trees(fit, top=0), "top= must"),
        (lambda fit, fits: plot.traces(fit, rank=3), "from 1 to 2"),
        (lambda fit, fits: plot.traces(fit, Figure().add_subplot()), "needs 2"),
        (lambda fit, fits: plot.qq(fit, variables=["ozone"]), "Choose from"),
        (lambda fit, fits: plot.qq(made_up_fit({(0, 1): 1}, margins="rank")), "`margins='gev'`"),
        (lambda fit, fits: plot.gelman_rubin(made_up_fit({(0, 1): 1}, chains=1)), "`chains=`"),
        (lambda fit, fits: plot.autocorrelations(made_up_fit({(0, 1): 1}, draws=5)), "Run longer"),
        (lambda fit, fits: plot.return_levels(levels().assign(probability=1)), "between 0 and 1"),
        (lambda fit, fits: plot.site_trees(fit), "by="),
        (lambda fit, fits: plot.site_map({"a": fit}), "`coordinates=`"),
        (lambda fit, fits: plot.site_map(fits, variables="CO"), "two or more"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_a_remedy(fit, fits, draw, remedy):
    with pytest.raises(InputError, match=remedy):
        draw(fit, fits)


@given(st.lists(st.text("ab ", max_size=12), min_size=1, max_size=6, unique=True))
def test_shortened_names_stay_distinct(middles):
    names = [f"Daily maximum of {middle} at the gate (ppm)" for middle in middles]
    short = canvas.labels(names, 20)
    assert list(short) == names and len(set(short.values())) == len(names)
    assert max(map(len, short.values())) <= 23


def test_a_rarely_visited_tree_shows_no_interval():
    fit = made_up_fit({(0, 0, 2): 0.995, (0, 1, 1): 0.005})
    assert drawn_text(plot.trees(fit, Figure()).figure).count("few draws") == 1
    assert fit.parameters().note.str.startswith("too few draws").tolist() == [False, False, True, True]


def test_long_names_leave_the_sites_trees_distinct():
    names = ["co_1h_max_ppm", "no2_1h_max_ppb", "so2_1h_max_ppb", "pm25_mean_ugm3"]
    fits = Fits({"site": made_up_fit({(0, 0, 0, 3): 0.6, (0, 0, 2, 0): 0.4}, names)})
    keys = [text.get_text() for text in plot.site_trees(fits, Figure()).get_legend().texts]
    assert [key.split(", ")[-1] for key in keys] == names[2:]
