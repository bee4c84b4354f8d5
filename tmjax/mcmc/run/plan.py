"""How long to sample, and with what. Imports nothing heavy, since the command line reads it."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from tmjax.errors import InputError

ENGINES = ("batched", "serial")
# Iterations are counted in 32 bits.
_MOST_ITERATIONS = 2 * 10**9


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"--{name} ({name}=) must be one of {', '.join(choices)}, not {value!r}.")


@dataclass(frozen=True)
class Plan:
    """The sampler's options.

    Attributes:
        sampler: "auto", or "paper" for TM-MCMC as published.
        chains: the number of independent chains.
        warmup: iterations to tune and discard; by default 3,000 for "paper", and by the data for "auto".
        draws: draws kept in each chain; by default 12,000 for "paper", and until converged for "auto".
        max_draws: the cap when `draws` is not given; by default a few minutes' worth.
        thin: keep one iteration in this many.
        rungs: the length of the tempering ladder of "auto"; 1 turns it off. By default it adapts.
        seed: the same seed gives the same draws.
        precision: "float64", or "float32" for GPUs that are slow in float64.
        chunk_size: draws between returns to Python, at most 500. It does not change the draws.
        engine: "batched" for chains in lockstep, or "serial"; by default the faster for the device.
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
        check_choice("sampler", self.sampler, ("auto", "paper"))
        check_choice("precision", self.precision, ("float64", "float32"))
        if self.engine is not None:
            check_choice("engine", self.engine, ENGINES)
        required = {"chains": 1, "thin": 1, "seed": 0}
        for name, least in (
            required | {"warmup": 0, "draws": 1, "max_draws": 1, "rungs": 1, "chunk_size": 1}
        ).items():
            value = getattr(self, name)
            if value is None and name not in required:
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} ({name}=) must be a whole number from {least} up, not {value!r}.")
            object.__setattr__(self, name, int(value))
        if self.sampler == "paper" and (self.rungs or 1) > 1:
            raise InputError(
                "The paper's sampler has no tempering. Leave out --rungs, or use --sampler auto."
            )
        if (self.warmup or 0) + (self.draws or self.max_draws or 12_000) * self.thin > _MOST_ITERATIONS:
            raise InputError(
                f"A chain runs at most {_MOST_ITERATIONS:,} iterations. Use more chains instead."
            )

    @property
    def fixed_draws(self) -> int | None:
        return self.draws or (12_000 if self.sampler == "paper" else None)
