"""Warnings as values, so that code can tell what one is about without reading its sentence."""

import json
import sys
import traceback
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, Literal

from tmjax.errors import TmjaxWarning

# Kinds are saved with a fit and matched by users' code, so none is ever renamed.
# docs/tasks/choosing.md explains each.
Kind = Literal[
    # The input
    "file_layout", "set_aside", "skipped_site", "no_coordinates", "not_maxima", "unused_option",
    "unused_file", "stacked_files", "merged_sites", "doubtful_code", "extreme_in_short_block",
    "many_short_blocks", "merged_peaks", "mixed_clocks", "lost_bounds", "removed_extremes",
    # The data
    "near_copies", "few_blocks", "little_overlap", "mostly_zero", "tied_maxima", "tied_times",
    "unordered_rows", "gross_value", "no_magnitude",
    # The margins
    "missing_covariate", "unused_covariate", "ranks_stand_in", "poor_margin", "bounded_tail",
    "trend_left", "season_left", "runs_of_exceedances", "shape_prior", "margins_not_converged", "short_runs",
    # The fit
    "not_converged", "interrupted", "one_chain", "precision", "untested_jax", "invalid_move", "misfit",
    "weakening", "short_blocks", "few_resamples", "scattered_gaps",
    # Its file
    "not_saved", "saved_elsewhere", "unverified",
    # A prediction
    "outside_record", "beyond_ranks", "beyond_endpoint", "below_threshold", "rare_condition",
    "simulation_noise", "fixed_margins", "joint_misfit", "few_draws", "seasonal_period", "crosses_zero",
    "rescaled_levels", "lost_digits",
    # A comparison
    "unreliable_weights",
    # A study
    "mixed_devices",
    # A warning that was saved without its kind, or that comes from another library
    "other",
]  # fmt: skip


@dataclass(frozen=True, init=False)
class Caution:
    """Something about a result that needs attention. `fit.cautions` has one for each of `fit.warnings`.

    Attributes:
        kind: what it is about, such as "not_converged", "misfit" or "trend_left". Kinds stay the same from
            release to release, and sentences may not.
        text: the sentence, with its remedy.
        variables: the variables that it concerns; none if it concerns the whole result.
        pairs: if it is about dependence, the pairs of them that it concerns.

    Examples:
        >>> import tmjax
        >>> caution = tmjax.Caution("trend_left", "A trend is left in O3.", ["O3"])
        >>> caution.kind, caution.variables
        ('trend_left', ('O3',))
        >>> print(caution)
        A trend is left in O3.
    """

    kind: Kind
    text: str
    variables: tuple[str, ...]
    pairs: tuple[tuple[str, str], ...] = field(repr=False, compare=False)

    def __init__(
        self, kind: Kind, text: str, variables: Iterable[object] = (), pairs: Iterable[Iterable[object]] = ()
    ) -> None:
        object.__setattr__(self, "pairs", tuple(tuple(map(str, pair)) for pair in pairs))
        object.__setattr__(self, "kind", kind)
        object.__setattr__(self, "text", text)
        object.__setattr__(self, "variables", tuple(dict.fromkeys(map(str, variables))))

    def __str__(self) -> str:
        return self.text

    def concerns(self, names: Iterable[str]) -> bool:
        """Say whether the caution bears on a question about these variables.

        Args:
            names: all the variables that the question reads.

        Returns:
            Whether the names include one of its pairs or, if it has no pairs, one of its variables. A caution
            that has neither bears on every question.
        """
        asked = set(names)
        if self.pairs:
            return any(asked.issuperset(pair) for pair in self.pairs)
        return not self.variables or not asked.isdisjoint(self.variables)

    def warn(self, stacklevel: int = 1) -> None:
        """Issue the caution as a `TmjaxWarning` of the same kind and variables.

        Args:
            stacklevel: which caller it is attributed to, as in `warnings.warn`.
        """
        warning = TmjaxWarning(self.text)
        warning.kind, warning.variables = self.kind, self.variables
        warnings.warn(warning, stacklevel=stacklevel + 1)


def warn(caution: Caution) -> None:
    """Issue a caution from any depth, so that it points at the line that called into tmjax."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    inside = takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith("tmjax."), frames)
    caution.warn(stacklevel=1 + sum(1 for _ in inside))


def as_caution(warning: Warning | str) -> Caution:
    """Turn a warning back into a `Caution`. Another library's warning gets the kind "other"."""
    return Caution(getattr(warning, "kind", "other"), str(warning), getattr(warning, "variables", ()))


def plain_cautions(cautions: Iterable[Caution]) -> list[dict[str, Any]]:
    """Return the cautions as dicts, for JSON."""
    return [{"kind": one.kind, "variables": list(one.variables), "text": one.text} for one in cautions]


def saved_kinds(cautions: Iterable[Caution]) -> str:
    """Encode the kinds and variables as JSON. The sentences are saved apart, where older releases look."""
    return json.dumps([{"kind": caution.kind, "variables": caution.variables} for caution in cautions])


def restored_cautions(sentences: Sequence[str], kinds: str | None) -> tuple[Caution, ...]:
    """Rebuild cautions from their sentences and `saved_kinds`. Without those, all get the kind "other"."""
    if kinds is None:
        return tuple(Caution("other", text) for text in sentences)
    saved = zip(sentences, json.loads(kinds), strict=True)
    return tuple(Caution(one["kind"], text, one["variables"]) for text, one in saved)
