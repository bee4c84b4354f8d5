"""All that tells the built-in samplers apart. This imports nothing heavy, since the command line reads it."""

from typing import NamedTuple

PAPER_DRAWS = 12_000


class Preset(NamedTuple):
    """A sampler's choices and defaults.

    Attributes:
        guided_moves: whether it runs `auto_kernel`, or else `paper_kernel`.
        dispersed_starts: whether chains start from random partitions, or else from one cluster.
        tempering: whether scouts look for a ladder of powers.
        warmup: the default number of iterations to tune and discard.
        tempered_warmup: that number when there is a ladder to tune, or with trees of any depth to anneal.
        adapt_every: the iterations between two adaptations of the step sizes.
        draws: the default number of draws of a chain; None to run until converged.
    """

    guided_moves: bool
    dispersed_starts: bool
    tempering: bool
    warmup: int
    tempered_warmup: int
    adapt_every: int
    draws: int | None


_AUTO = Preset(
    guided_moves=True,
    dispersed_starts=True,
    tempering=True,
    warmup=300,
    tempered_warmup=600,
    adapt_every=25,
    draws=None,
)
PAPER = Preset(
    guided_moves=False,
    dispersed_starts=False,
    tempering=False,
    warmup=3000,
    tempered_warmup=3000,
    adapt_every=100,
    draws=PAPER_DRAWS,
)
SAMPLERS = {"auto": _AUTO, "paper": PAPER}
