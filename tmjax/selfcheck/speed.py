"""Whether an engine is worth using on its devices, judged on the largest design of the paper's study."""

import jax
import numpy as np

from tmjax.errors import InputError
from tmjax.mcmc.presets import PAPER, PAPER_DRAWS
from tmjax.mcmc.run.devices import Placement, cores, describe_devices, on_cpu, place
from tmjax.mcmc.run.plan import Plan
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.simulate import nested_logistic
from tmjax.selfcheck.answers import LIKELIHOOD_TOLERANCE, Finding
from tmjax.selfcheck.timing import WarmChains

_CHAINS_PER_ACCELERATOR = 1000
# A smaller gain does not repay an accelerator's longer compilation and its need for many chains.
_WORTHWHILE = 2


class Speed:
    """A comparison of the engines' speeds. Call `measure` first, and then ask for the `verdict`."""

    def __init__(self) -> None:
        self.rate = 0.0

    def measure(self, placement: Placement) -> Finding:
        chains = _warm_chains(placement)
        self.rate, error = chains.iterations_per_second(), chains.likelihood_error()
        return Finding(
            error <= LIKELIHOOD_TOLERANCE,
            f"{chains.count:,} chains of 15 variables and 400 blocks made {self.rate:,.0f} iterations "
            f"a second together, with likelihoods within {error:.0e} of the general recursion's.",
        )

    def verdict(self, placement: Placement) -> str:
        if placement.engine == "serial":
            return f"At this size, 1,000 replicates of the paper's study would take {_duration(self.rate)}."
        try:
            cpu = place("serial", placement.devices)
        except InputError:
            return "JAX_PLATFORMS hides the CPU, so their speeds could not be compared."
        cpu_rate = _warm_chains(cpu).iterations_per_second()
        gain, float32_gain = self.rate / cpu_rate, 0.0
        if gain < _WORTHWHILE and not on_cpu(placement.devices):
            float32_gain = _warm_chains(placement, "float32").iterations_per_second() / cpu_rate
        return advice(gain, float32_gain, describe_devices(cpu.devices))


def advice(gain: float, float32_gain: float, cpu: str) -> str:
    """The gains are over the serial engine on the CPU."""
    comparison = f"it has {gain:,.1f} times the speed of the serial engine on {cpu}"
    if gain >= _WORTHWHILE:
        return f"It is worth using: with this many chains {comparison}. A small fit stays on the CPU."
    if float32_gain >= _WORTHWHILE:
        return (
            f"It is worth using only with --precision float32: in float64 {comparison}, "
            f"and in float32 {float32_gain:,.1f} times."
        )
    return f"The batched engine is not worth using here: {comparison}. Use --engine serial."


def _duration(rate: float) -> str:
    return f"about {1000 * (PAPER.warmup + PAPER_DRAWS) / rate / 60:,.0f} minutes"


def _warm_chains(placement: Placement, precision: str = "float64") -> WarmChains:
    labels, alpha = np.repeat(np.arange(3), (4, 6, 5)), np.array([0.3, 0.5, 0.7]) / 0.8
    z = np.asarray(nested_logistic(jax.random.key(0), 400, labels, 0.8, alpha))
    chains = 4 * cores() if on_cpu(placement.devices) else _CHAINS_PER_ACCELERATOR * len(placement.devices)
    return WarmChains(Dataset(z), labels, Plan("paper", chains, precision=precision), placement)
