"""What every result has, whether it keeps its draws or only tallies them."""

import json
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from tmjax.data.record import Record
from tmjax.margins.margins import Margins
from tmjax.posterior.diagnostics import Diagnostics

TOP_TREES = 100


class Result(ABC):
    """
    Attributes:
        record: the maxima (or the series, if censored) in their own units, and what was left out.
        margins: the fitted margins; `margins.z` is what the sampler saw.
        settings: every option of the fit, with the seed.
        run: how the sampling went: why it stopped, the warm-up, the ladder and the counts by move.
    """

    def __init__(
        self, record: Record, margins: Margins, settings: dict[str, Any], run: dict[str, Any]
    ) -> None:
        self.record, self.margins, self.settings, self.run = record, margins, settings, run

    @property
    @abstractmethod
    def _diagnostics(self) -> Diagnostics: ...

    @abstractmethod
    def trees(self, top: int | None = None) -> pd.DataFrame: ...

    @abstractmethod
    def coclustering(self) -> pd.DataFrame: ...

    @abstractmethod
    def summary(self) -> pd.DataFrame: ...

    @property
    def variables(self) -> list[str]:
        return self.margins.variables

    @property
    def n_blocks(self) -> int:
        """The rows that have at least one value."""
        return int(self.margins.z.notna().any(axis=1).sum())

    @property
    def converged(self) -> bool:
        return self._diagnostics.converged

    @property
    def gap(self) -> float:
        """The largest difference between chains in any pair's co-clustering probability."""
        return self._diagnostics.gap

    def diagnostics(self) -> pd.DataFrame:
        """R-hat and effective sample size of quantities that do not depend on labels."""
        return self._diagnostics.table.copy()

    def acceptance(self) -> pd.DataFrame:
        """By move, after warm-up and without tempering: proposed, accepted, invalid, and the rate."""
        table = pd.DataFrame(self.run["moves"]).set_index("move").query("proposed > 0")
        return table.assign(rate=table.accepted / table.proposed)

    @property
    def notes(self) -> list[str]:
        notes = [*self.record.notes, *self.margins.notes]
        if len(self.variables) == 2:
            alpha = self.summary()["mean"].iloc[0]
            notes.append(
                f"With two variables there is only one tree, the logistic model, with α = {alpha:.2f}."
            )
        if self.settings["tree"] is not None:
            notes.append("The partition was fixed. A cluster whose α_k is 1 counts as its members alone.")
        return notes

    @property
    def warnings(self) -> list[str]:
        return [*self._sampling_warnings(), *self.record.warnings, *self.margins.warnings]

    def _sampling_warnings(self) -> list[str]:
        warnings, run = [], self.run
        if not self.converged:
            remedy = "Run longer with --draws (draws=), or fit fewer variables with --columns (columns=)."
            if self.settings["sampler"] == "paper":
                remedy = "Use --sampler auto (sampler='auto'), which moves between modes."
            elif run["stopped"] != "cap":
                remedy = "Run longer, or leave out --draws (draws=) to run until they agree."
            cap = f" within the cap of {run['draws']:,} draws" if run["stopped"] == "cap" else ""
            warnings.append(
                f"The chains have not converged{cap}, so do not trust these probabilities: "
                f"{'; '.join(self._diagnostics.problems)}. {remedy}"
            )
        if run["stopped"] == "interrupted":
            warnings.append(f"Sampling was interrupted after {run['draws']:,} draws a chain.")
        if self.settings["chains"] == 1:
            warnings.append("One chain cannot show that it is stuck in one mode. Use --chains 4 (chains=4).")
        if run["precision"] != self.settings["precision"]:
            warnings.append("This data is too large or too extreme for float32, so float64 was used.")
        if run.get("untested_jax"):
            warnings.append(run["untested_jax"])
        warnings += [
            f"Move {move['move']} made {move['invalid']:,} proposals with a NaN ratio or an invalid "
            "partition, which were rejected. Test it with tmjax.check_move."
            for move in run["moves"]
            if move["invalid"]
        ]
        return warnings

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON: what `--json` prints."""
        record, left_out = self.record, self.record.left_out
        trees = self.trees(TOP_TREES).drop(columns="tree")
        return {
            "variables": self.variables,
            "n_blocks": self.n_blocks,
            "converged": self.converged,
            "warnings": self.warnings,
            "trees": plain_rows(trees),
            "coclustering": self.coclustering().to_numpy().tolist(),
            "summary": plain_rows(self.summary().reset_index()),
            "gap": self.gap,
            "diagnostics": plain_rows(self.diagnostics().reset_index()),
            "notes": self.notes,
            "site": record.site,
            "block": record.block,
            "set_aside": dict(record.set_aside),
            "left_out": {} if left_out is None else json.loads(left_out.to_json(orient="index")),
            "run": self.run,
            "settings": self.settings,
        }


def plain_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has neither NaN nor infinity, so they become None."""
    return [
        {name: None if isinstance(x, float) and not np.isfinite(x) else x for name, x in row.items()}
        for row in table.to_dict("records")
    ]
