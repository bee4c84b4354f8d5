"""The names of the likelihoods. This module imports nothing heavy, since the command line reads it."""

FINITE_BLOCKS = "stephenson-tawn-corrected"
LIKELIHOODS = ("full", "stephenson-tawn", FINITE_BLOCKS, "censored")


def uses_times(likelihood: str) -> bool:
    """Return whether this likelihood uses occurrence times. A record may have them even if it does not."""
    return likelihood in ("stephenson-tawn", FINITE_BLOCKS)
