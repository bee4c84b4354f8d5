"""The names of the likelihoods. This module imports nothing heavy, since the command line reads it."""

FINITE_BLOCKS = "stephenson-tawn-corrected"
LIKELIHOODS = ("full", "stephenson-tawn", FINITE_BLOCKS, "censored")
# This one is a score of pairs, and not a density of rows. Only a fit with the bootstrap can use it.
PAIRWISE = "pairwise"


def uses_series(likelihood: str) -> bool:
    """Return whether this likelihood takes the rows of a series and a threshold, in place of maxima."""
    return likelihood in ("censored", PAIRWISE)


def uses_times(likelihood: str) -> bool:
    """Return whether this likelihood uses occurrence times. A record may have them even if it does not."""
    return likelihood in ("stephenson-tawn", FINITE_BLOCKS)
