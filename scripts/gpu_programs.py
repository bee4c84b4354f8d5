"""The programs that a GPU would run for a batch of replicates, compiled for an A100 to be costed.

The benchmark and the tests share them. JAX's float64 must be on.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

import tmjax
from scripts.yardsticks.gpu_cost import Program, a100, compile_for_a100
from tmjax.mcmc import Kernel
from tmjax.mcmc.run.shards import Members, run_sharded
from tmjax.mcmc.target import Target, pairwise_target, space_of, target_of
from tmjax.model.depths import Depth
from tmjax.model.likelihood import observe
from tmjax.model.likelihood.engines import GeneralEngine
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.likelihood.pair_scores import pair_scores

# Of the paper's sampler with three clusters: α0, each α_k, and the tree.
TURNS = 5
# The most that spilled registers may add to the traffic of any program.
MOST_SPILLED = 0.1


def as_kind(z: np.ndarray, times: np.ndarray | None, kind: str) -> Dataset:
    """Give the data a tenth of missing values, a threshold at the 0.9 quantile, or times."""
    if kind == "missing":
        return Dataset(np.where(np.random.default_rng(0).random(z.shape) < 0.1, np.nan, z))
    if kind == "censored":
        return Dataset(z, thresholds=np.full(z.shape[1], -1 / np.log(0.9)))
    return Dataset.under(kind, z, times, block_size=np.full(len(z), 100))


class Workload(NamedTuple):
    """A batch, by default of the study's largest cell. Each chain has a data set of its own."""

    size: int = 15
    kind: str = "full"
    depth: Depth = 2
    chains: int = 1000
    rows: int = 400
    rungs: int = 1

    def dataset(self) -> Dataset:
        """Only shapes reach the compiler, so any values do."""
        shape = self.rows, self.size
        return as_kind(np.full(shape, 20.0), np.zeros(shape, np.int32), self.kind)

    def target(self) -> Target:
        dtype = jax.numpy.result_type(float).type
        if self.kind == "pairwise":
            families, space = (tmjax.Family.logistic, tmjax.Family.gaussian), space_of(self.depth)
            scores = pair_scores(self._replace(kind="full").dataset().z, 0.95, families)
            return pairwise_target(scores, tmjax.Prior(), space, incremental=False, dtype=dtype)
        return target_of(self.dataset(), tmjax.Prior(), space_of(self.depth), incremental=False, dtype=dtype)

    def tree(self) -> Any:
        if self.depth == 2:
            return np.zeros(self.size, np.int32), np.float64(0.9), np.full(self.size, 0.5)
        return tmjax.Tree(np.arange(self.size, dtype=np.int32), np.full(self.size - 1, 0.5))

    def chain(self, kernel: Kernel, target: Target) -> Any:
        start = partial(kernel.init, powers=np.geomspace(1, 0.5, self.rungs).tolist())
        return jax.eval_shape(start, jax.random.key(0), target)

    def replicated(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((self.chains, *np.shape(x)), x.dtype), tree)


def likelihood(work: Workload) -> Program:
    """Compile a user's `vmap` of `tmjax.log_likelihood`, summed over the rows."""

    def total(data: Dataset, tree: Any) -> Any:
        z, times, thresholds, block_size = data
        parts = tree if work.depth == 2 else (tree,)
        return tmjax.log_likelihood(
            z, *parts, times=times, thresholds=thresholds, block_size=block_size
        ).sum()

    return compile_for_a100(jax.vmap(total), *work.replicated((work.dataset(), work.tree())))


def evaluation(work: Workload) -> Program:
    """Compile the likelihood as the sampler evaluates it, from data that were laid out beforehand."""

    def total(engine: Any, tree: Any) -> Any:
        return engine.evaluate(engine.empty_cache(np.float64), tree, True).evaluation.log_likelihood

    return compile_for_a100(jax.vmap(total), *work.replicated((work.target().engine, work.tree())))


def iteration(kernel: Kernel, work: Workload) -> Program:
    """Compile a user's `vmap` of `kernel.step`."""
    return _step(kernel, work, work.target())


def general_iteration(kernel: Kernel, work: Workload) -> Program:
    """Compile `kernel.step` with the general recursion as its engine."""
    engine = GeneralEngine(observe(*work.dataset()))  # type: ignore[arg-type]
    return _step(kernel, work, work.target()._replace(engine=engine))


def _step(kernel: Kernel, work: Workload, target: Target) -> Program:
    arguments = jax.random.key(0), work.chain(kernel, target), target
    return compile_for_a100(jax.vmap(kernel.step), *work.replicated(arguments))


def chunk(kernel: Kernel, work: Workload, *, one_dataset: bool = False) -> Program:
    """Compile the loop of iterations that the study runs. A plain fit runs it with `one_dataset`."""
    target = work.target()
    targets = work._replace(chains=1 if one_dataset else work.chains).replicated(target)
    batch = Members(np.int32(0), np.zeros(2, np.uint32), work.chain(kernel, target))  # type: ignore[arg-type]
    program = partial(run_sharded, Mesh(np.array([a100()]), ("chains",)))
    return compile_for_a100(program, kernel, targets, np.int32(1), np.int32(1), work.replicated(batch))
