"""A study's results: a row for each replicate, and their summary by cell and sampler."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from tmjax.base.files import with_home
from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.study.folder import KEY, OF_THE_MACHINE, read_rows, saved_settings
from tmjax.study.scores import CLADE_LEVELS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An estimate, and the two ends of its 95% interval.
_Estimate = tuple[float, float, float]
# The columns that the summary turns into others, or that are no scores.
_NOT_AVERAGED = {
    *(*KEY, *OF_THE_MACHINE, "invalid", "converged", "ess", "true_clades", "most_probable_false"),
    *(f"{kind}_above_{level}" for kind in ("true", "false") for level in CLADE_LEVELS),
}


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What `run` and `load` return.

    Attributes:
        replicates: a row for each `cell`, `sampler` and `replicate`, with the cell's labels and the scores.
            `invalid` counts faulty proposals. `seconds` is the replicate's share of the time that its batch
            spent on kept draws, of all cores together or of the GPU. `cpu_seconds` is its share of all the
            host's work.
        settings: the design, in plain values.
    """

    replicates: pd.DataFrame
    settings: dict[str, Any] = field(default_factory=dict)

    def summary(self, *, intervals: bool = False) -> pd.DataFrame:
        """Average over the replicates. A clade counts as found if its probability is above ½.

        Args:
            intervals: give each column's 95% Monte Carlo interval too, in columns ending `_low` and `_high`.

        Returns:
            A row for each cell and sampler, with the number of `replicates`. From `recovery` come the share
            of the true clades that were found, `true_found`, and the share of data sets with a false one,
            `any_false`. From `efficiency` come the share that `converged`, the geometric mean of
            `ess_per_second`, and its `speedup` over the first sampler on the same data sets and device. Any
            other numeric score has its mean.
        """
        rows = self.replicates
        if rows.empty:
            raise InputError("No replicate has been finished yet. Run the study first.")
        cells, samplers = (_in_order(rows[kind], self.settings.get(f"{kind}s", ())) for kind in KEY[:2])
        groups = dict(list(rows.groupby(KEY[:2])))
        table: dict[tuple[str, str], dict[str, float]] = {}
        for arm in ((cell, sampler) for cell in cells for sampler in samplers if (cell, sampler) in groups):
            first = groups.get((arm[0], samplers[0]), rows[:0]) if len(samplers) > 1 else None
            table[arm] = {"replicates": len(groups[arm])}
            for name, (value, low, high) in _estimates(groups[arm], first, self._labels(arm[0])):
                table[arm] |= {name: value} | (
                    {f"{name}_low": low, f"{name}_high": high} if intervals else {}
                )
        return pd.DataFrame(list(table.values()), pd.MultiIndex.from_tuples(list(table), names=KEY[:2]))

    def figure(self) -> "Figure":
        """Draw the recovery and the effective draws a second of each cell and sampler, with their intervals.

        Returns:
            A Matplotlib figure, which `savefig` writes to a file.
        """
        from tmjax.study.figure import summary_figure

        return summary_figure(self.summary(intervals=True), self.replicates)

    @property
    def cautions(self) -> list[Caution]:
        """What needs attention, each with its `kind` and its sentence."""
        return list(_cautions(self.replicates))

    def _labels(self, cell: str) -> Collection[str]:
        return self.settings.get("cells", {}).get(cell, {}).get("labels", {})

    def __repr__(self) -> str:
        rows = self.replicates
        extent = f"{counted(rows.cell.nunique(), 'cell')} and {counted(rows.sampler.nunique(), 'sampler')}"
        return f"<Results of {counted(len(rows), 'replicate')}, in {extent}>"


def load(folder: str | os.PathLike[str]) -> Results:
    """Read all that a folder holds, from this or an earlier release. It runs nothing and changes nothing.

    Args:
        folder: as it was given to `run`. The study need not be finished.

    Returns:
        The results.
    """
    path = with_home(folder)
    settings, rows = saved_settings(path), read_rows(path)
    if rows.empty:
        raise InputError(f"{path} holds no results. Run the study with that folder first.")
    results = Results(rows, settings)
    for caution in results.cautions:
        caution.warn(stacklevel=2)
    return results


def _in_order(present: pd.Series, designed: Any) -> list[str]:
    names = set(present)
    return [name for name in dict.fromkeys([*designed, *sorted(names)]) if name in names]


def _estimates(
    rows: pd.DataFrame, first: pd.DataFrame | None, labels: Collection[str]
) -> Iterator[tuple[str, _Estimate]]:
    """Summarise one sampler in one cell. `first` has the rows of the sampler that it is compared with."""
    if "converged" in rows:
        yield "converged", _share(rows.converged)
    if {"true_clades", "true_above_half", "false_above_half"} <= set(rows):
        yield "true_found", _share(rows.true_above_half / rows.true_clades)
        yield "any_false", _share(rows.false_above_half > 0)
    if {"ess", "seconds"} <= set(rows):
        yield "ess_per_second", _exp(_mean(_log_speed(rows)))
        if first is not None:
            yield "speedup", _exp(_mean((_log_speed(rows) - _log_speed(first)).dropna()))
    scores = rows.drop(columns=[name for name in rows if name in _NOT_AVERAGED or name in labels])
    # A column that only other cells have is empty here.
    for name, values in scores.dropna(axis=1, how="all").items():
        kind = pd.api.types.infer_dtype(values, skipna=True)
        if kind in ("boolean", "integer", "floating"):
            yield name, _share(values) if kind == "boolean" else _mean(values.astype(float))


def _log_speed(rows: pd.DataFrame) -> pd.Series:
    paired = rows.set_index(["replicate", "device"])
    return np.log(paired.ess / paired.seconds)


def _exp(estimate: _Estimate) -> _Estimate:
    value, low, high = np.exp(estimate).tolist()
    return value, low, high


def _mean(values: pd.Series) -> _Estimate:
    """Take the mean with Student's interval. One missing score makes it missing, so none is dropped."""
    mean = values.mean(skipna=False)
    reach = stats.t.ppf(0.975, len(values) - 1) * values.sem(skipna=False) if len(values) > 1 else np.nan
    return mean, mean - reach, mean + reach


def _share(values: pd.Series) -> _Estimate:
    """Take the mean of values in [0, 1], with Wilson's interval. For fractions that errs on the wide side."""
    share, count, square = values.astype(float).mean(skipna=False), len(values), stats.norm.ppf(0.975) ** 2
    reach = np.sqrt(square * (count * share * (1 - share) + square / 4))
    low, high = (np.array([-reach, reach]) + count * share + square / 2) / (count + square)
    return share, min(low, share), max(high, share)


def _cautions(rows: pd.DataFrame) -> Iterator[Caution]:
    if "converged" in rows and (failed := rows[rows.converged.eq(False)]).size:
        yield Caution(
            "not_converged",
            f"The chains of {len(failed):,} of {counted(len(rows), 'replicate')} have not converged: "
            f"{_by_arm(failed)}. Their scores are of the sampler, and not of the posterior. Give the sampler "
            f"more {flag('draws')} or {flag('max_draws')}.",
        )
    if "invalid" in rows and (faulty := rows[rows.invalid > 0]).size:
        yield Caution(
            "invalid_move",
            f"Proposals with a NaN ratio or an invalid state were rejected in "
            f"{counted(len(faulty), 'replicate')}: {_by_arm(faulty)}. Test the moves with tmjax.check_move.",
        )
    if {"ess", "device"} <= set(rows) and (mixed := rows.groupby("cell").device.nunique() > 1).any():
        yield Caution(
            "mixed_devices",
            f"The effective draws a second of {listing(mixed.index[mixed], 3)} mix several kinds of device. "
            f"To compare speeds, run the study on one kind, with one {flag('engine')}.",
        )


def _by_arm(rows: pd.DataFrame) -> str:
    counts = rows.groupby(KEY[:2]).size().sort_values(ascending=False, kind="stable")
    return listing(
        (f"{count:,} of sampler {sampler} in {cell}" for (cell, sampler), count in counts.items()), 3
    )
