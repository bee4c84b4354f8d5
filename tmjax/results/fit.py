"""A posterior over trees, with its data and settings.

Methods import what is slow to load (xarray, SciPy's signal processing) only when they are called.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.margins import Margins
from tmjax.mcmc.output.bagged import BaggedSample, diagnose_bagged
from tmjax.mcmc.output.diagnostics import Diagnostics, diagnose
from tmjax.mcmc.output.draws import Ranking, Sample
from tmjax.mcmc.run.outcome import Run
from tmjax.mcmc.target import Target
from tmjax.model.families.choice import families_of, missing_families
from tmjax.model.families.copulas import Copulas
from tmjax.model.trees import Forest, Node, nest
from tmjax.posterior import tables
from tmjax.posterior.adequacy import Adequacy, judge_adequacy
from tmjax.posterior.families import family_table
from tmjax.posterior.gaps import gap_cautions
from tmjax.posterior.inputs import Inputs
from tmjax.posterior.margin_error import AlphaShifts, alpha_shifts, under_uncertain_margins
from tmjax.posterior.weakening import Weakening, judge_weakening
from tmjax.results.predictions import Predicting
from tmjax.results.result import plain_rows

if TYPE_CHECKING:
    import xarray as xr

_TREES_WITH_PARAMETERS = 10
_ALWAYS_UNCERTAIN = (
    "margin_uncertainty=False has no effect on this table, since the bootstrap has fitted the margins "
    "again for each resample. Leave it out."
)


class Fit(Predicting):
    """A posterior over trees: what `tmjax.fit` and `tmjax.load` return.

    Attributes:
        sample: the draws, as NumPy arrays by chain, draw and variable: `tree`, `alpha0`, `within`,
            `partition` and `log_likelihood`. With the bootstrap, chain b is that of resample b.
        record: the maxima (or the series, if censored) in their own units, and what was left out.
        margins: the fitted margins; `margins.z` is what the sampler saw.
        settings: every option of the fit, with the seed.
        run: how the sampling went: why it stopped, the warm-up, the ladder and the counts by move.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> fit = tmjax.fit(z, margins="frechet", draws=1000)
        >>> fit.converged, fit.trees().clusters[1]
        (True, [['V1', 'V2'], ['V3', 'V4', 'V5']])
        >>> both = fit.exceedance({"V1": 10, "V2": 10}).probability  # 0.01 if they were independent
        >>> print(f"{both:.2f}")
        0.08
    """

    _centre, _keeps_draws = "median", True

    def __init__(
        self,
        sample: Sample,
        record: Record,
        margins: Margins,
        settings: dict[str, Any],
        run: dict[str, Any],
        alpha_shifts: AlphaShifts | None = None,
        outcome: Run | None = None,
    ) -> None:
        super().__init__(record, margins, settings, run, outcome)
        self.sample, self._known_shifts = sample, alpha_shifts
        self._tables: dict[tuple, pd.DataFrame] = {}

    @classmethod
    def from_states(cls, states: Any, z: Any, *, target: Target | None = None) -> "Fit":
        """Make a fit from the draws of any sampler, to have its tables, diagnostics, figures and predictions.

        Args:
            states: a `State` or a `Tree` of arrays by chain and draw, without the warm-up. Or the `Run` that
                `tmjax.mcmc.sample` returns.
            z: the unit Fréchet data, as an array or a DataFrame. Or the `Fit` whose `margins.z` was sampled,
                to predict in the data's units.
            target: the one that was sampled. Give it if its prior is your own, or if its likelihood is not
                the full one or, with a `Fit`, that fit's. It may also stand in the place of `z`.

        Returns:
            The fit. It warns as `tmjax.fit` does, and can be saved, but not extended or refitted.

        Examples:
            >>> import jax, numpy as np, tmjax
            >>> from tmjax.mcmc import auto_kernel, make_target, sample
            >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
            >>> run = sample(auto_kernel(5), make_target(z, incremental=True, dtype=np.float64), draws=1000)
            >>> tmjax.Fit.from_states(run.draws.states, z).trees().tree[1]
            'V1, V2 | V3, V4, V5'
        """
        from tmjax.own_draws import parts_of_fit

        fit = cls(*parts_of_fit(states, z, target))
        for caution in fit.cautions:
            caution.warn(stacklevel=2)
        return fit

    def _table(
        self, make: Callable[..., pd.DataFrame], margin_uncertainty: bool | None, *options: Any
    ) -> pd.DataFrame:
        """Return a copy of a table that is made only once, since the report asks for some many times."""
        shifted = self._shifted(margin_uncertainty)
        key = make, shifted is None, repr(options)
        if key not in self._tables:
            self._tables[key] = make(self.sample, shifted, self.variables, *options)
        # Some cells hold lists, which a caller may change.
        return self._tables[key].map(copy.copy).astype(self._tables[key].dtypes)

    def _alpha_shifts(self) -> AlphaShifts:
        if self._known_shifts is None:
            self._known_shifts = alpha_shifts(self.sample.forest.ravel(), self.inputs)
        return self._known_shifts

    def _shifted(self, margin_uncertainty: bool | None) -> Forest | None:
        """Return the draws with the margins' uncertainty in their α's, or None if unwanted or absent."""
        if isinstance(self.sample, BaggedSample):
            if margin_uncertainty is False and not self.margins.known:
                Caution("unused_option", _ALWAYS_UNCERTAIN).warn(stacklevel=4)
            return self.sample.forest  # whose draws have it already
        wanted = self._has_margins_posterior if margin_uncertainty is None else margin_uncertainty
        if not wanted or self.margins.known:
            return None
        return self._under_uncertain_margins

    @cached_property
    def _under_uncertain_margins(self) -> Forest:
        return under_uncertain_margins(self.sample.forest, self._alpha_shifts())

    @property
    def _has_margins_posterior(self) -> bool:
        """False for a fit from a file of format 1, which keeps the intervals that it was saved with."""
        return "shape_prior" in self.settings

    @property
    def notes(self) -> list[str]:
        """What was done to the data, and how to read the result, in sentences. None needs action."""
        notes = super().notes + self.weakening.notes
        if "family" in self.settings:
            notes.append(f"Each α is the strength of dependence at the {self.inputs.threshold:.3g} quantile.")
        if "bootstrap" in self.settings:
            return [*notes, "Probabilities and intervals are averaged over the resamples' posteriors."]
        if self.margins.known:
            return notes
        if "log_likelihood" in self.settings:
            note = "The α's intervals hold the margins fixed, since their error would need your likelihood."
        elif self._has_margins_posterior:
            note = "The α's intervals include the margins' uncertainty, and the trees' probabilities do not."
        else:
            note = (
                "The intervals of α's hold the margins fixed, as when this fit was saved, and are too narrow."
            )
        return [*notes, note]

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        if isinstance(self.sample, BaggedSample):
            return diagnose_bagged(self.sample, self.variables)
        return diagnose(self.sample, self.variables)

    @cached_property
    def _copulas(self) -> Copulas:
        """All draws along one axis, each with the families of its independent groups."""
        forest, family = self.sample.forest.ravel(), getattr(self.sample, "family", None)
        if family is None:
            return Copulas.logistic(forest)
        families = families_of(self.settings, self._families)
        return Copulas(forest, family.reshape(len(forest), -1), families, self.inputs.threshold)

    @property
    def inputs(self) -> Inputs:
        """The record, margins and settings together. Its `dataset` is what the sampler's likelihood saw."""
        return Inputs(record=self.record, margins=self.margins, settings=self.settings)

    @property
    def evidence(self) -> Inputs:
        """Another name for `inputs`. It is not the marginal likelihood."""
        return self.inputs

    @cached_property
    def adequacy(self) -> Adequacy:
        """Do the trees fit? Its `pairs` has each pair's extremal coefficient in the data and in the model."""
        return judge_adequacy(self.sample, self.inputs, self.converged)

    @cached_property
    def weakening(self) -> Weakening:
        """Does dependence fall as the level rises? Its `pairs` has each pair's χ at two levels."""
        has_its_code = not missing_families(self.settings, self._families)
        return judge_weakening(self._copulas if has_its_code else self.sample.forest.ravel(), self.inputs)

    @property
    def cautions(self) -> list[Caution]:
        """What needs attention, each with its `kind`, its `variables` and its sentence."""
        return super().cautions + self._gap_cautions + self.adequacy.cautions + self.weakening.cautions

    @cached_property
    def _gap_cautions(self) -> list[Caution]:
        return gap_cautions(self.inputs, self.sample.pair_alpha)

    def trees(self, top: int | None = None) -> pd.DataFrame:
        """The trees visited, most probable first.

        Args:
            top: how many; by default all.

        Returns:
            A row a tree, by rank from 1: the `tree` as text with bars between its clusters, its
            `probability`, the Monte Carlo error `mc_error` of that, and its `clusters` as lists of names.
        """
        return self._ranked("tree", self.sample.trees, top)

    def partitions(self, top: int | None = None) -> pd.DataFrame:
        """The sampler's own partitions, which are what the paper reports. Several of them can be one tree.

        Args:
            top: how many; by default all.

        Returns:
            A table like that of `trees`.
        """
        return self._ranked("partition", self.sample.partitions, top)

    def _ranked(self, kind: str, ranking: Ranking, top: int | None) -> pd.DataFrame:
        columns = {"probability": ranking.probability, "mc_error": ranking.error}
        return tables.ranking_table(kind, self.variables, top, ranking.levels, **columns)

    def coclustering(self) -> pd.DataFrame:
        """Which variables go together.

        Returns:
            A table of variables by variables, with the probability that the two share a cluster of the tree.
        """
        return tables.matrix_table(self.sample.coclustering, self.variables)

    def clades(
        self, least: float = 0.02, level: float = 0.95, *, margin_uncertainty: bool | None = None
    ) -> pd.DataFrame:
        """The groups of variables that have a node to themselves, most probable first.

        Args:
            least: the lowest probability to list.
            level: the probability of the equal-tailed intervals.
            margin_uncertainty: as in `summary`.

        Returns:
            A row a clade, by rank from 1: the `clade` as text, its `size`, its `probability` with the Monte
            Carlo error `mc_error`, the `median`, `lower` and `upper` of its α in the draws that have it, and
            its `members` as a list of names.
        """
        return self._table(tables.clade_table, margin_uncertainty, least, level)

    def pair_alpha(
        self, level: float = 0.95, *, matrix: bool = False, margin_uncertainty: bool | None = None
    ) -> pd.DataFrame:
        """The strength of each pair's dependence, averaged over trees. 1 is independence.

        Args:
            level: the probability of the equal-tailed intervals.
            matrix: give the means alone, as a table of variables by variables with 0 on the diagonal.
            margin_uncertainty: as in `summary`.

        Returns:
            A row for each `first` and `second` variable, in the order of the columns, with the `mean`,
            `median`, `lower` and `upper` of the α of the node where the two meet.
        """
        if matrix:
            return tables.matrix_table(self.sample.pair_alpha, self.variables)
        return self._table(tables.pair_table, margin_uncertainty, level)

    def families(self, least: float = 0.02) -> pd.DataFrame:
        """Which groups stay dependent at any level, and which weaken. The fit must have `family=`.

        A family belongs to an independent group: a child of the root if the root's α is 1, and else the whole
        tree.

        Args:
            least: the lowest probability of a group to list.

        Returns:
            A row for each group of two variables or more, by rank from 1: the `group` as text, its `size`,
            and the `probability` that it is an independent group. Given that it is, a column for each family
            has that family's probability, and `lasts` has that of the families whose dependence lasts, with
            its Monte Carlo error `mc_error`. `members` lists the names.
        """
        if not isinstance(self.sample, BaggedSample) or self.sample.family is None:
            raise InputError(
                "This fit has only the logistic model, whose dependence lasts at any level. To choose among "
                f"families, fit the series with {flag('family', 'auto')}."
            )
        of_families = self.settings["family"], self.settings["family_lasts"]
        return family_table(self.sample, self.variables, *of_families, least)

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        if "family" not in self.settings:
            return {}
        return {
            "The independent groups, and whether their dependence lasts": self.families().drop(
                columns=["members", "size"]
            )
        }

    def _typical_alphas(self) -> tuple[float, pd.Series]:
        # The margins' uncertainty moves no median, and takes a while to work out.
        clades = self.clades(0.5, margin_uncertainty="bootstrap" in self.settings)
        return float(np.median(self.sample.alpha0)), clades["median"]

    def _top_trees(self, top: int) -> list[Node]:
        def with_medians(rank: int, levels: np.ndarray) -> Node:
            draws = self.sample.forest.ravel()[self.sample.draws_in_tree(rank)]
            root = nest(levels)
            medians = [np.median(draws.node_alpha(node)) for node in root.inner_nodes()]
            return root.with_alphas(medians).named(self.variables)

        return [with_medians(rank, levels) for rank, levels in enumerate(self.sample.trees.levels[:top])]

    def summary(self, level: float = 0.95, *, margin_uncertainty: bool | None = None) -> pd.DataFrame:
        """The strength of dependence, averaged over trees. 1 is independence.

        Args:
            level: the probability of the equal-tailed intervals.
            margin_uncertainty: whether the intervals and `sd` allow for the error of the margins. By default
                they do, except in a fit that was saved in format 1.

        Returns:
            A row for α0, then one for the α0·α_k of each variable's cluster (α0 where it stands alone), which
            at any depth is the α of the node above it. The columns are `median`, `lower`, `upper`, `mean`,
            `sd`, the probability `p_at_1` of exactly 1, and those of `diagnostics`.
        """
        table = self._table(tables.summary_table, margin_uncertainty, level)
        return table.join(self._diagnostics.table[["r_hat", "ess", "note"]])

    def parameters(
        self, top: int | None = 5, level: float = 0.95, *, margin_uncertainty: bool | None = None
    ) -> pd.DataFrame:
        """The strength of dependence within each of the most probable trees.

        Args:
            top: how many trees; None for all.
            level: the probability of the equal-tailed intervals.
            margin_uncertainty: as in `summary`.

        Returns:
            A row for α0 and for each `cluster`'s α0·α_k in the tree of each `rank`, with the estimates of
            `summary` and the paper's `gelman_rubin` statistic, which is missing where `note` says why.
        """
        return self._table(tables.parameter_table, margin_uncertainty, top, level)

    def to_dict(self) -> dict[str, Any]:
        """Summarise the fit in plain values.

        Returns:
            What the command prints as JSON: the top 100 trees, of which 10 have their `parameters`, the
            clades, the consensus, the pairs, the α's, the diagnostics, the warnings and the settings.
        """
        content = super().to_dict()
        for row in plain_rows(self.parameters(_TREES_WITH_PARAMETERS)):
            content["trees"][row.pop("rank") - 1].setdefault("parameters", []).append(row)
        if "family" in self.settings:
            content["families"] = plain_rows(self.families().drop(columns=["group", "size"]))
        return content

    def to_datatree(self) -> "xr.DataTree":
        """Convert the whole fit for xarray and ArviZ.

        Returns:
            The groups that `save` writes, in ArviZ's layout.
        """
        from tmjax.results.storage import SavedFit, fit_to_datatree

        parts = self.sample, self.record, self.margins, self.settings, self.run
        shifts = None if "bootstrap" in self.settings else self._alpha_shifts()
        return fit_to_datatree(SavedFit(*parts, alpha_shifts=shifts, outcome=self._outcome))
