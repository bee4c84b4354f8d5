"""Time the sampler on chains that are compiled and warmed up."""

import time

import jax
import numpy as np
from jaxtyping import Int

from tmjax.mcmc.datasets import make_targets
from tmjax.mcmc.run import ladder
from tmjax.mcmc.run.batches import shortened
from tmjax.mcmc.run.choice import kernel_for
from tmjax.mcmc.run.devices import Placement
from tmjax.mcmc.run.executor import stack
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble, executor_for, stream
from tmjax.model.likelihood import general, observe
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.priors import Prior
from tmjax.selfcheck.answers import relative_error

_WARMUP = 200


class WarmChains:
    """Untempered chains that start in the partition `labels`. JAX's float64 must be on.

    Attributes:
        compile_seconds: the time to the end of their first iteration.
    """

    def __init__(
        self, data: Dataset, labels: Int[np.ndarray, " D"], plan: Plan, placement: Placement
    ) -> None:
        engine, devices = placement
        self.data, self.count, size = data, plan.chains, len(labels)
        kernel = kernel_for(plan, size, engine)
        (target,) = shortened(
            make_targets([data], Prior(), precision=plan.precision, incremental=engine == "serial")
        )
        dtype = target.z.dtype.type
        capacity = ladder.MAX_RUNGS if plan.preset.tempering and target.engine.incremental else 1
        streams, power = [stream(0, chain) for chain in range(self.count)], np.ones(1, dtype)
        random = np.random.default_rng(0)
        starts = [
            stack([target.space.run_start(random, target, dispersed=False, given=labels)]) for _ in streams
        ]
        chains = [ladder.with_powers(kernel.chain_from(s, power, _WARMUP), power, capacity) for s in starts]
        executor = executor_for(kernel, [target], devices, engine)
        self.ensemble = Ensemble(executor, [chains], [streams], chunk_size=500)
        self.compile_seconds = self.run(1)
        self.run(_WARMUP)

    def run(self, iterations: int) -> float:
        """Time how long all chains take to make so many draws and bring them to the host."""
        began = time.perf_counter()
        self.ensemble.run("", np.array([iterations]), lambda dataset, draws: None)
        return time.perf_counter() - began

    def iterations_per_second(self, seconds: float = 2.0) -> float:
        """Measure the iterations of all chains together, in a run of about so many seconds."""
        iterations = int(np.clip(20 * seconds / self.run(20), 20, 100_000))
        return self.count * iterations / self.run(iterations)

    def likelihood_error(self) -> float:
        """Compare the log-likelihoods that up to 16 of the chains hold with the general recursion."""
        rows, chains = observe(*self.data), self.ensemble.chains[0][:: -(-self.count // 16)]  # type: ignore[arg-type]
        recursion = jax.jit(general.row_log_likelihood)
        wanted = [recursion(rows, *chain.state).sum() for chain in chains]
        return relative_error(np.array([chain.log_likelihood[0] for chain in chains]), np.array(wanted))
