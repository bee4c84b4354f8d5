"""The pieces from which the sentences about either depth are made."""

from collections.abc import Sequence
from typing import NamedTuple

from tmjax.results.fit import Fit

_NAMED = 8


class Answer(NamedTuple):
    headline: str
    certainty: str
    details: list[str]


def percent(value: float) -> str:
    """A finite run cannot show that anything is certain or impossible."""
    return "over 99%" if value > 0.99 else "under 1%" if value < 0.01 else f"{value:.0%}"


def joined(names: Sequence[str]) -> str:
    if len(names) > _NAMED + 1:
        names = [*names[:_NAMED], f"{len(names) - _NAMED} others"]
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def strength(alpha: Sequence[float], weakening: Sequence[str], *, at_least: bool, of_two: bool) -> str:
    """χ = 2 − 2^α is the limit of the chance that one of a pair is extreme, given that the other is.

    `alpha` is a node's lower end, median and upper end. `at_least` is for a node with others below it, where
    pairs are linked more strongly.
    """
    upper, median, lower = (2 - 2**value for value in alpha)
    interval = f"95% interval {100 * lower:.0f}–{upper:.0%}"
    chi = f"{'at least ' * at_least}{median:.0%} ({interval})"
    if weakening:
        return (
            f"But dependence weakens at higher levels for {joined(weakening)}, so their very extreme values "
            f"coincide less often than in the model, whose χ is {chi} at any level."
        )
    return (
        f"When one is very extreme, the chance that {'the' if of_two else 'a given'} other is too is {chi}."
    )


def weakening_pairs(fit: Fit, parts: Sequence[Sequence[str]]) -> list[str]:
    """Among the pairs whose two variables are in different `parts`."""
    part = {name: number for number, names in enumerate(parts) for name in names}
    return [
        f"{first} with {second}"
        for caution in fit.weakening.cautions
        for first, second in caution.pairs
        if first in part and second in part and part[first] != part[second]
    ]
