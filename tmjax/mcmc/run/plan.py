"""How long to sample, and with what. This imports nothing heavy, since the command line reads it."""

from dataclasses import dataclass

from tmjax.base.validation import check_choice, whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.mcmc.presets import PAPER_DRAWS, SAMPLERS, Preset

ENGINES = ("batched", "serial")
# Iterations are counted in 32 bits.
MOST_ITERATIONS = 2 * 10**9


@dataclass(frozen=True)
class Plan:
    """The sampler's options.

    Attributes:
        sampler: "auto", or "paper" for TM-MCMC as published.
        chains: the number of chains; from 64 on, each can be short.
        warmup: iterations to tune and discard; by default 3,000 for "paper", and by the data for "auto".
        draws: draws kept in each chain; by default 12,000 for "paper", and until converged for "auto".
        max_draws: the cap when `draws` is not given; by default a few minutes' worth.
        thin: keep one iteration in this many.
        rungs: the length of the tempering ladder of "auto"; 1 turns it off. By default it adapts.
        seed: the same seed gives the same draws.
        precision: "float64", or "float32" for GPUs that are slow in float64.
        chunk_size: draws between returns to Python, at most 500. It does not change the draws.
        engine: "batched" for chains in lockstep, or "serial"; by default the faster for this work.
    """

    sampler: str = "auto"
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    max_draws: int | None = None
    thin: int = 1
    rungs: int | None = None
    seed: int = 0
    precision: str = "float64"
    chunk_size: int | None = None
    engine: str | None = None

    def __post_init__(self) -> None:
        check_choice(self.sampler, flag("sampler"), list(SAMPLERS))
        check_choice(self.precision, flag("precision"), ("float64", "float32"))
        if self.engine is not None:
            check_choice(self.engine, flag("engine"), ENGINES)
        self._check_counts(chains=1, thin=1, seed=0)
        optional = {"warmup": 0, "draws": 1, "max_draws": 1, "rungs": 1, "chunk_size": 1}
        self._check_counts(
            **{name: least for name, least in optional.items() if getattr(self, name) is not None}
        )
        if not self.preset.tempering and (self.rungs or 1) > 1:
            raise InputError(
                f"The paper's sampler has no tempering. Leave out {flag('rungs')}, or use "
                f"{flag('sampler', 'auto')}."
            )
        if (self.warmup or 0) + (self.draws or self.max_draws or PAPER_DRAWS) * self.thin > MOST_ITERATIONS:
            raise InputError(f"A chain runs at most {MOST_ITERATIONS:,} iterations. Use more chains instead.")

    def _check_counts(self, **least: int) -> None:
        for name in least:
            object.__setattr__(self, name, whole_number(getattr(self, name), flag(name), least[name]))

    @property
    def preset(self) -> Preset:
        """The sampler's own choices, and its defaults for what this plan leaves open."""
        return SAMPLERS[self.sampler]

    @property
    def fixed_draws(self) -> int | None:
        """The draws of a chain; None if it runs until converged."""
        return self.draws or self.preset.draws

    def warmup_for(self, *, slow: bool) -> int:
        """The iterations to discard. A run is `slow` to start if it tunes a ladder or anneals deep trees."""
        default = self.preset.tempered_warmup if slow else self.preset.warmup
        return default if self.warmup is None else self.warmup
