"""The three likelihoods by name. Imports nothing heavy, since the command line reads it."""

LIKELIHOODS = ("full", "stephenson-tawn", "censored")


def uses_times(likelihood: str) -> bool:
    """Whether this likelihood reads when each maximum occurred. A record may know that under any of them."""
    return likelihood == "stephenson-tawn"
