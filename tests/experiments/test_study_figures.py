"""The study's tables and figures, from made-up results whose counts are known."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from experiments.simulation_study import caveats, design, figures, tables
from tests.report.made_up import made_up_fit
from tmjax.study.scores import cluster_scores as score
from tmjax.study.scores import written_clusters as describe

CELL = design.Cell("clayton", 4, 0.8, 100, "full")


def replicates(cell, count=20, partitions=15, trees=10, covered=18):
    """The last cluster is found by the first `partitions` and `trees`. Medians are 0.01 and 0.03 too high."""
    number, within = np.arange(count), design.WITHIN[cell.variables]
    broken = np.r_[cell.labels[:-1], 9]
    rows = {"replicate": number, "gap": 0.1, "invalid": 0, "cpu_seconds": 0.5, **cell._asdict()}
    for kind, found in (("partition", number < partitions), ("tree", number < trees)):
        rows[kind] = np.where(found, describe(cell.labels), describe(broken))
        for cluster in range(1, len(within) + 1):
            hit = found | (cluster < len(within))
            rows |= {f"{kind}_found_{cluster}": hit.astype(int), f"{kind}_probability_{cluster}": 0.8 * hit}
    for name, truth in {"alpha0": cell.alpha0, **{f"within_{k}": x for k, x in enumerate(within, 1)}}.items():
        rows[f"{name}_median"] = truth + np.where(number % 2, 0.01, 0.03)
        rows |= {f"{name}_low": truth + np.where(number < covered, -0.05, 0.005), f"{name}_high": truth + 0.1}
    return pd.DataFrame(rows)


def test_rates_have_wilson_intervals():
    # Newcombe (1998), Statistics in Medicine 17, table I: 81 of 263, and 15 of 148.
    mixed = [replicates(CELL, 263, 81, 0), replicates(CELL._replace(variables=10), 148, 148, 15)]
    table = tables.rates(pd.concat(mixed)).set_index(["variables", "cluster"])
    assert table.index.tolist() == [(4, 1), (4, 2), (10, 1), (10, 2), (10, 3)]
    weak = table.loc[4, 2]
    assert (weak.replicates, weak.within, weak.partition_rate, weak.tree_rate) == (263, 0.7, 81 / 263, 0)
    assert [weak.partition_rate_low, weak.partition_rate_high] == pytest.approx([0.2553, 0.3662], abs=5e-5)
    weak = table.loc[10, 3]
    assert [weak.tree_rate_low, weak.tree_rate_high] == pytest.approx([0.0624, 0.1605], abs=5e-5)
    assert table.loc[4, 1].tree_rate == 1


def test_bias_coverage_and_cost():
    table = tables.estimates(replicates(CELL))
    assert table.truth.tolist() == [0.8, 0.3, 0.7]
    expected = [0.02, 0.01 / np.sqrt(19), np.sqrt(0.0005), 0.9]
    np.testing.assert_allclose(table[["bias", "bias_se", "rmse", "coverage"]], [expected] * 3)
    cell = tables.cells(replicates(CELL)).iloc[0]
    assert (cell.replicates, cell.cpu_seconds, cell.partition_right, cell.tree_right) == (20, 10, 0.75, 0.5)


def test_only_the_single_cluster_counts_as_stuck():
    visited = ["1 2 3 4"] * 3 + ["1|2|3|4", "1 2 3|4"] + ["1 2|3 4"] * 15
    # As a tree, the single cluster is every variable on its own, which an unstuck chain may find too.
    cells = tables.cells(replicates(CELL).assign(partition=visited, tree="1|2|3|4"))
    assert cells.stuck.tolist() == [3]
    assert "--sampler auto" in caveats.stuck_chains(cells, {"sampler": "paper"})[0]
    assert "--warmup" in caveats.stuck_chains(cells, {"sampler": "auto"})[0]


@pytest.mark.parametrize(
    ("sampler", "warmup", "draws", "short"),
    [("paper", 3000, 12000, False), ("paper", 600, 14400, True), ("paper", 3000, 2400, True),
     ("auto", 300, 1000, False)],
)  # fmt: skip
def test_chains_are_short_by_the_papers_length(sampler, warmup, draws, short):
    settings = {"sampler": sampler, "warmup": warmup, "draws": draws}
    assert bool(caveats.short_chains(settings)) == short
    assert ("shorter" in caveats.caption(tables.cells(replicates(CELL)), settings)) == short


def test_a_figure_counts_the_stuck_chains_of_its_own_cells(tmp_path, monkeypatch):
    headings = []
    monkeypatch.setattr(figures.Figure, "savefig", lambda figure, path, dpi: (
        headings.append(figure.get_suptitle()), path.touch()))  # fmt: skip
    stuck = replicates(CELL._replace(variables=10), 5).assign(partition="1 2 3 4 5 6 7 8 9 10")
    figures.write_tables_and_figures(
        pd.concat([replicates(CELL._replace(variables=15)), stuck]), tmp_path, {}
    )
    counts = {("D = 10" in heading, heading.splitlines()[1].split(" replicates")[0]) for heading in headings}
    assert counts == {(True, "5 of 5"), (False, "0 of 20")}


def test_an_interval_that_ends_at_one_covers_one():
    rows = replicates(CELL._replace(alpha0=1.0)).assign(alpha0_low=1.0, alpha0_high=1.0)
    assert tables.estimates(rows).coverage[0] == 1


def test_the_tables_read_what_a_replicate_writes():
    draws = made_up_fit({(0, 0, 2, 3): 0.8, (0, 0, 2, 2): 0.2}).sample
    row = score(draws, CELL.labels) | CELL._asdict() | {"replicate": 0, "invalid": 0, "cpu_seconds": 1}
    assert tables.rates(pd.DataFrame([row])).tree_rate.tolist() == [1, 0]
    assert set(tables.histograms(pd.DataFrame([row])).clusters) == {"1 2|3|4"}


def test_bars_start_with_the_true_tree_and_add_up_to_one():
    found = (
        ["1 2|3|4"] * 12
        + ["1 2|3 4"] * 2
        + ["1|2|3|4", "1 2 3|4", "1 2 4|3", "1 3|2 4", "1 4|2 3", "1|2|3 4"]
    )
    table = tables.histograms(replicates(CELL).assign(tree=found)).query("scoring == 'tree'")
    ax = figures.histogram_figure(table).axes[0]
    assert [bar.get_height() for bar in ax.containers[0]] == pytest.approx([0.1, 0.6, *[0.05] * 4, 0.1])
    assert [label.get_text() for label in ax.get_xticklabels()] == [*"ABCDEF", "other"]


def test_each_rate_is_in_its_own_panel():
    other = CELL._replace(likelihood="stephenson-tawn")
    axes = figures.rate_figure(tables.rates(pd.concat([replicates(CELL), replicates(other, 20, 4, 2)]))).axes
    assert [ax.lines[0].get_ydata()[0] for ax in axes] == [1, 1, 1, 1, 0.75, 0.5, 0.2, 0.1]


@pytest.mark.parametrize(
    ("cell", "more"),
    [
        (CELL, ["histograms-full-partitions", "histograms-full-trees"]),
        (design.Cell("student", 15, 1.0, 400, "stephenson-tawn"), []),
    ],
)
def test_any_cell_alone_can_be_written(cell, more, tmp_path):
    figures.write_tables_and_figures(replicates(cell, 1), tmp_path, {})
    names = [f"{kind}-{cell.generator}-D{cell.variables}" for kind in ("rates", "estimates")]
    pictures = list((tmp_path / "figures").iterdir())
    assert {path.stem for path in pictures} == {*names, *more}
    assert all(imread(path).std() > 0.05 for path in pictures)
    assert pd.read_csv(tmp_path / "tables" / "cells.csv").cpu_seconds.tolist() == [0.5]
    assert (tmp_path / "tables" / "histograms.csv").exists() == bool(more)
