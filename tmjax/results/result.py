"""What every result has, whether it keeps its draws or only tallies them."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tmjax.cautions import Caution, plain_cautions
from tmjax.data.record import Record
from tmjax.margins.margins import Margins
from tmjax.mcmc.output.diagnostics import Diagnostics
from tmjax.mcmc.run.outcome import Run
from tmjax.model.deep.newick import to_newick
from tmjax.model.deep.tree import Tree
from tmjax.model.depths import Depth
from tmjax.model.families.family import Family
from tmjax.model.priors import Prior
from tmjax.model.trees import Node
from tmjax.posterior.consensus import RIVAL, consensus_of, consensus_tree
from tmjax.posterior.tables import describe
from tmjax.results import notebook
from tmjax.results.cautions import own_code_notes, sampling_cautions, short_block_cautions
from tmjax.results.extendable import Extendable
from tmjax.results.site import Site

TOP_TREES = 100


class Result(Extendable):
    """The base of `Fit` and `Tally`, whose docstrings describe the attributes."""

    # The statistic of an α that the result's tables lead with: "median" or "mean".
    _centre: str
    _keeps_draws: bool
    # As in `Site`.
    _prior: Prior | None = None
    _families: tuple[Family, ...] = ()

    def __init__(
        self,
        record: Record,
        margins: Margins,
        settings: dict[str, Any],
        run: dict[str, Any],
        outcome: Run | None = None,
    ) -> None:
        self.record, self.margins, self.settings, self.run = record, margins, settings, run
        self._outcome = outcome

    def _sites(self) -> list[Site]:
        parts = self.record, self.margins, self.settings, self.run, self._outcome
        return [Site(*parts, keep_draws=self._keeps_draws, prior=self._prior, families=self._families)]

    @property
    @abstractmethod
    def _diagnostics(self) -> Diagnostics: ...

    @abstractmethod
    def trees(self, top: int | None = None) -> pd.DataFrame: ...

    @abstractmethod
    def coclustering(self) -> pd.DataFrame: ...

    @abstractmethod
    def summary(self) -> pd.DataFrame: ...

    @abstractmethod
    def clades(self, least: float = 0.02) -> pd.DataFrame: ...

    @abstractmethod
    def pair_alpha(self, *, matrix: bool = False) -> pd.DataFrame: ...

    @abstractmethod
    def _top_trees(self, top: int) -> list[Node]:
        """Return the most probable trees, with names for leaves, and with α's if they are known."""

    @abstractmethod
    def _typical_alphas(self) -> tuple[float, pd.Series]:
        """Return the α of the root and that of each row of `clades(0.5)`, as the tables give them."""

    def consensus(self) -> Tree:
        """Sum the posterior up in one tree, by the majority rule.

        Returns:
            The tree of the clades whose probability is above ½. Each node has the median α of the draws that
            have its clade, or in a tally the mean, but never more than its parent's.
        """
        (root_alpha, alphas), clades = self._typical_alphas(), self.clades(0.5)
        majority = clades.probability > 0.5
        return consensus_tree(
            self.variables, root_alpha, list(clades.members[majority]), list(alphas[majority])
        )

    @property
    def depth(self) -> Depth:
        """2 for the paper's trees of two levels, or "any"."""
        return self.settings.get("depth", 2)

    @property
    def variables(self) -> list[str]:
        """The names of the variables, in the order of every array and table."""
        return self.margins.variables

    @property
    def n_blocks(self) -> int:
        """The number of rows that have at least one value."""
        return int(self.margins.z.notna().any(axis=1).sum())

    @property
    def converged(self) -> bool:
        """Whether the chains passed every check. If not, the first of `warnings` says which failed."""
        return self._diagnostics.converged

    @property
    def gap(self) -> float:
        """The largest difference between chains in any co-clustering or, at any depth, clade probability.

        With the bootstrap, a probability's difference is the mean one between two chains of a resample.
        """
        return self._diagnostics.gap

    def diagnostics(self) -> pd.DataFrame:
        """How well the chains mix, judged on quantities that do not depend on labels.

        Returns:
            A row a quantity, with its `mean`, its split R-hat `r_hat` and its effective sample size `ess`.
            From 64 chains on there is also the `nested_r_hat`. They are missing where `note` says why. With
            the bootstrap, `r_hat` compares two chains of one resample, and `ess` is over the resamples.
        """
        return self._diagnostics.table.copy()

    def acceptance(self) -> pd.DataFrame:
        """How the moves fared after warm-up, on the rung without tempering.

        Returns:
            A row for each move that was tried: `proposed`, `accepted`, `invalid` and the `rate` accepted.
        """
        counts = pd.DataFrame(self.run["moves"], columns=["move", "proposed", "accepted", "invalid"])
        table = counts.set_index("move").query("proposed > 0")
        return table.assign(rate=table.accepted / table.proposed)

    @property
    def notes(self) -> list[str]:
        """What was done to the data, and how to read the result, in sentences. None needs action."""
        notes = [*self.record.notes, *self.margins.notes, *own_code_notes(self.settings)]
        if len(self.variables) == 2:
            alpha = f"α = {self._typical_alphas()[0]:.2f} (its {self._centre})"
            notes.append(f"With two variables there is only one tree, the logistic model, with {alpha}.")
        if self.settings["tree"] is not None and allows_any_depth(self):
            notes.append("The shape of the tree was fixed, and only its α's were sampled.")
        elif self.settings["tree"] is not None:
            notes.append("The partition was fixed. A cluster whose α_k is 1 counts as its members alone.")
        return notes

    @property
    def cautions(self) -> list[Caution]:
        """What needs attention, each with its `kind`, its `variables` and its sentence."""
        of_sampling = sampling_cautions(self._diagnostics, self.settings, self.run, self._outcome)
        of_times = short_block_cautions(self.record, self.settings["likelihood"])
        return [*of_sampling, *of_times, *self.record.cautions, *self.margins.cautions]

    @property
    def warnings(self) -> list[str]:
        """The sentences of `cautions`."""
        return [caution.text for caution in self.cautions]

    def to_dict(self) -> dict[str, Any]:
        """Summarise the result in plain values.

        Returns:
            What the command prints as JSON: the top 100 trees, the clades, the consensus, the pairs, the
            α's, the diagnostics, the warnings and the settings.
        """
        trees = plain_rows(self.trees(TOP_TREES).drop(columns="tree"))
        for row, tree in zip(trees, self._top_trees(TOP_TREES), strict=True):
            row["clades"] = [node.members for node in tree.below()]
            row["newick"] = to_newick(tree)
        return {
            "variables": self.variables,
            "n_blocks": self.n_blocks,
            "converged": self.converged,
            "warnings": self.warnings,
            "cautions": plain_cautions(self.cautions),
            "depth": self.depth,
            "trees": trees,
            "clades": plain_rows(self.clades().drop(columns=["clade", "size"])),
            "consensus": self.consensus().to_newick(),
            "pair_alpha": self.pair_alpha(matrix=True).to_numpy().tolist(),
            "coclustering": self.coclustering().to_numpy().tolist(),
            "summary": plain_rows(self.summary().reset_index()),
            "gap": self.gap,
            "diagnostics": plain_rows(self.diagnostics().reset_index()),
            "notes": self.notes,
            "site": self.record.site,
            "block": self.record.block,
            "set_aside": dict(self.record.set_aside),
            "left_out": self.record.plain_left_out(),
            "run": self.run,
            "settings": self.settings,
        }

    def _extent(self) -> str:
        unit = "blocks" if self.margins.thresholds is None else "rows"
        return f"{type(self).__name__} of {self.n_blocks} {unit}"

    def __repr__(self) -> str:
        best = self.trees(1).iloc[0]
        state = "converged" if self.converged else "NOT converged"
        if allows_any_depth(self):
            shape = describe(self.consensus().forest().labels, self.variables)
            return f"<{self._extent()}, {state}; consensus tree: {shape}>"
        return f"<{self._extent()}, {state}; most probable tree ({best.probability:.2f}): {best.tree}>"

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        """Return any further tables for a notebook, by their captions."""
        return {}

    def _repr_html_(self) -> str:
        state = "The chains have converged." if self.converged else "The chains have NOT converged."
        spread = ["lower", "upper"] if self._centre == "median" else ["sd"]
        trees, alphas = self.trees(5), self.summary()[[self._centre, *spread, "p_at_1"]]
        tables = {
            "The most probable trees; bars separate clusters": trees.drop(columns="clusters"),
            "Averaged over trees; 1 is independence": alphas,
        }
        if is_nested(self):
            rivals = self.clades(RIVAL).query("probability <= 0.5").drop(columns=["members", "size"])
            tables = {"Less probable groups, with their α's": rivals} if len(rivals) else {}
        tables |= self._more_tables()
        consensus = consensus_of(self) if len(self.variables) > 2 else None
        heading = f"{self._extent()} of {len(self.variables)} variables. {state}"
        return notebook.summary_html(heading, self.warnings, tables, consensus, fixed=has_fixed_shape(self))


def allows_any_depth(result: Result | Mapping[str, Any]) -> bool:
    """Return whether a result, or what its `to_dict` gives, was sampled among trees of any depth."""
    return _entry(result, "depth") != 2


def is_nested(result: Result | Mapping[str, Any]) -> bool:
    """Return whether groups can nest, so that a result is reported by its consensus and not its best trees.

    Two variables have the same single tree at either depth.
    """
    return allows_any_depth(result) and len(_entry(result, "variables")) > 2


def has_fixed_shape(result: Result | Mapping[str, Any]) -> bool:
    """Return whether all draws have one shape, so that clades have no probabilities to report.

    That is not so for a fixed partition, which loses a cluster whenever its α_k is 1.
    """
    return is_nested(result) and _entry(result, "settings")["tree"] is not None


def _entry(result: Result | Mapping[str, Any], name: str) -> Any:
    return result[name] if isinstance(result, Mapping) else getattr(result, name)


def plain_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows as dicts. NaN and infinity become None, since JSON has neither."""
    return [
        {name: None if isinstance(x, float) and not np.isfinite(x) else x for name, x in row.items()}
        for row in table.to_dict("records")
    ]
