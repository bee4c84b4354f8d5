"""The likelihoods by name. Imports nothing heavy, since the command line reads it."""

FINITE_BLOCKS = "stephenson-tawn-corrected"
LIKELIHOODS = ("full", "stephenson-tawn", FINITE_BLOCKS, "censored")


def uses_times(likelihood: str) -> bool:
    """Whether this likelihood reads when each maximum occurred. A record may know that under any of them."""
    return likelihood in ("stephenson-tawn", FINITE_BLOCKS)
