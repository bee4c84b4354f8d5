"""Run chains in lockstep, divided among devices. They stay there from a phase's first chunk to its last."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec
from jaxtyping import Int, UInt32

from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.run.chunk import CAPACITY, Chunk, Draws, run_chunk
from tmjax.mcmc.run.devices import on_cpu
from tmjax.mcmc.run.executor import Work, jitted, stack, unstack
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.state import Chain
from tmjax.mcmc.target import Target
from tmjax.model.native import cpu_options

_CPU_BYTES = 2**31
# An accelerator takes no longer for this many chains than for one, since it mostly waits for launches.
_FREE_WIDTH = 64


class Members(NamedTuple):
    """The chains of one launch, each with the number of its data set and its seed."""

    datasets: Int[Array, " chains"]
    seeds: UInt32[Array, "chains 2"]
    chains: Chain


def run_batch(
    kernel: Kernel, targets: Target, count: Int[Array, ""], thin: Int[Array, ""], batch: Members
) -> Chunk:
    """Run a chunk of many chains on one device. All make `count` draws, so that loop is not batched."""

    def run(member: Members) -> Chunk:
        # Chains of a lone data set read one copy of it.
        dataset = member.datasets if len(targets.z) > 1 else 0
        target = jax.tree.map(lambda values: values[dataset], targets)
        return run_chunk(kernel, target, member.seeds, member.chains, count, thin)

    return targets.engine.execution.map_chains(run, batch)


def run_sharded(mesh: Mesh, *arguments: Any) -> Chunk:
    """Call `run_batch` with the batch divided among the devices."""
    specs = Spec(), Spec(), Spec(), Spec(), Spec("chains")
    sharded = jax.shard_map(run_batch, mesh=mesh, in_specs=specs, out_specs=Spec("chains"), check_vma=False)
    return sharded(*arguments)


@jax.jit(static_argnums=1)
def _first_draws(draws: Draws, count: int) -> Draws:
    return jax.tree.map(lambda values: values[:, :count], draws)


def bytes_per_chain(target: Target, rungs: int) -> int:
    """Estimate a chain's memory on a device: its data, two chunks of draws, and each rung's work."""
    rows, size = target.z.shape
    rung = target.engine.working_values(rows, size) + 12 * size**2
    return (rungs * rung + (3 * rows + 4 * CAPACITY) * (size + 2)) * target.z.dtype.itemsize


def chains_that_fit(devices: Sequence[Any], target: Target, rungs: int) -> int:
    """Count the chains that fit in half of the smallest device. The rest is for other batches and XLA."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    memory = min((device.memory_stats() or {}).get("bytes_limit", _CPU_BYTES) for device in local)
    return max(1, Hosts(devices).smallest(memory) // 2 // bytes_per_chain(target, rungs))


def equal_batch_size(total: int, most: int) -> int:
    """Size the fewest batches of at most `most` equally, since in lockstep each size compiles anew."""
    batches = -(-total // most)
    return -(-total // batches)


class Shards:
    """Runs chains on devices. Every host makes the same calls, and gets all the results."""

    def __init__(self, kernel: Kernel, targets: Sequence[Target], devices: Sequence[Any]) -> None:
        self.devices, self.example = list(devices), targets[0]
        self.mesh, self.hosts = Mesh(np.array(devices), ("chains",)), Hosts(devices)
        self.program = jitted(run_sharded, cpu_options() if on_cpu(devices) else {}, static=0)
        self.kernel, self.targets = self._place((kernel, stack(targets)), Spec())
        self.width = 0

    def run(self, work: Work) -> None:
        total = len(work.chains)
        self.width = self._width_for(total, rungs=len(work.chains[0].powers))
        # The last batch is filled up with copies of the last chain.
        members = np.minimum(np.arange(self.width * -(-total // self.width)), total - 1)
        batches = [self._batch(work, indices) for indices in members.reshape(-1, self.width)]
        thin = self._place(np.int32(work.thin), Spec())

        def launches() -> Iterator[tuple[int, Any, Chain]]:
            for count in work.lengths:
                placed_count = self._place(np.int32(count), Spec())
                for number, batch in enumerate(batches):
                    chunk = self.program(self.mesh, self.kernel, self.targets, placed_count, thin, batch)
                    batches[number] = batch._replace(chains=chunk.chain)
                    made = _first_draws(chunk.draws, count) if work.wants_draws else None
                    results, chains = self._on_every_host(
                        ((made, chunk.totals, self._interrupts()), chunk.chain)
                    )
                    for array in jax.tree.leaves(results):
                        array.copy_to_host_async()
                    yield count, results, chains

        def fetch(chains: Sequence[Chain]) -> list[Chain]:
            return unstack(_joined(jax.device_get(chains), total))

        arrived: list[Any] = []
        ends: list[Chain] = []
        for count, results, chains in _one_behind(launches()):
            *results, interrupted = jax.device_get(results)
            if np.any(interrupted):
                raise KeyboardInterrupt
            work.finished(count * min(self.width, total - len(arrived) * self.width))
            arrived.append(results)
            ends.append(chains)
            if len(arrived) == len(batches):
                draws, totals = _joined(arrived, total)
                work.receive(count, draws, totals, partial(fetch, ends))
                arrived, ends = [], []

    def _width_for(self, chains: int, rungs: int) -> int:
        """Choose the size of a batch. The last stays if it wastes little, since a new one compiles anew."""
        fitting = chains_that_fit(self.devices, self.example, rungs)
        needed = self.mesh.size * equal_batch_size(-(-chains // self.mesh.size), fitting)
        tolerated = max(2 * needed, 0 if on_cpu(self.devices) else _FREE_WIDTH)
        return self.width if needed <= self.width <= min(self.mesh.size * fitting, tolerated) else needed

    def _batch(self, work: Work, indices: Int[np.ndarray, " width"]) -> Members:
        chains = stack([work.chains[index] for index in indices.tolist()])
        batch = Members(work.datasets[indices].astype(np.int32), work.seeds[indices], chains)  # type: ignore[arg-type]
        return self._place(batch, Spec("chains"))

    def _place(self, tree: Any, spec: Spec) -> Any:
        sharding = NamedSharding(self.mesh, spec)
        arrays = jax.tree.map(np.asarray, tree)
        return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), arrays)

    def _interrupts(self) -> Array | None:
        """Make flags that tell every host of any host's Ctrl-C, by travelling with a chunk's results."""
        flags = np.full(self.mesh.size, self.hosts.interrupted)
        return self._place(flags, Spec("chains")) if self.hosts.several else None

    def _on_every_host(self, results: Any) -> Any:
        """Give each host a whole copy on its own devices, without waiting for the results to exist."""
        if not self.hosts.several:
            return results
        return jax.jit(_same, out_shardings=NamedSharding(self.mesh, Spec()))(results)


def _same(results: Any) -> Any:
    return results


def _one_behind(launches: Iterable[Any]) -> Iterator[Any]:
    """Hand each launch over only once the next is under way, so that the host works while the devices do."""
    return (launch for launch, _ in itertools.pairwise(itertools.chain(launches, [None])))


def _joined(batches: Sequence[Any], total: int) -> Any:
    """Join the batches' results, without the copies that filled the last."""
    if len(batches) == 1:
        return jax.tree.map(lambda values: values[:total], batches[0])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *batches)
