"""Launches and bytes of the programs that an A100 would run, counted by XLA's GPU compiler without one.

These are counts and not timings, so they repeat. The limits leave a quarter for other releases of XLA.
"""

import re
from functools import cache

import jax
import numpy as np
import pytest

from scripts import gpu_programs
from scripts.gpu_programs import TURNS
from scripts.yardsticks import gpu_cost
from tmjax.mcmc import auto_kernel, make_target, paper_kernel
from tmjax.mcmc.run.shards import bytes_per_chain

pytestmark = [pytest.mark.gpu_model, pytest.mark.usefixtures("x64")]


@pytest.fixture(autouse=True, scope="module")
def compiler():
    assert gpu_cost.available(), "Install the gpu-model extra, and set JAX_PLATFORMS=cpu."
    jax.config.update("jax_enable_compilation_cache", False)


@cache
def iteration():
    return gpu_cost.cost(gpu_programs.iteration(paper_kernel(), 15), [TURNS])


def assert_within(cost, launches, gigabytes):
    assert 0 < cost.launches <= launches
    assert 0 < cost.bytes <= gigabytes * 1e9


def assert_no_atomic_adds(compiled):
    """Only a scatter is emitted with them."""
    assert not re.search(r" (select-and-)?scatter\(", compiled.as_text())


def test_the_counts_are_right_for_a_program_that_can_be_counted_by_hand():
    array = np.zeros((1000, 1000))
    once = gpu_cost.cost(gpu_cost.compile_for_a100(lambda x, y: x + 2 * y, array, array))
    assert (once.launches, once.bytes) == (1, 3 * array.nbytes)
    assert once.microseconds == pytest.approx(3 * array.nbytes / gpu_cost.BYTES_PER_MICROSECOND)
    summed = gpu_cost.compile_for_a100(lambda x, i: jax.ops.segment_sum(x, i, 9), array, np.zeros(1000, int))
    with pytest.raises(AssertionError):
        assert_no_atomic_adds(summed)


def test_the_likelihood():
    assert_within(gpu_cost.cost(gpu_programs.likelihood(15)), launches=45, gigabytes=0.8)


def test_the_likelihood_of_deep_trees():
    compiled = gpu_programs.likelihood(15, depth="any")
    assert_within(gpu_cost.cost(compiled), launches=540, gigabytes=8)
    assert_no_atomic_adds(compiled)


def test_an_iteration():
    assert_within(iteration(), launches=375, gigabytes=2.6)


def test_a_chunk_adds_little_to_its_iterations_and_fits_the_memory_set_aside():
    compiled = gpu_programs.chunk(paper_kernel(), 15)
    assert gpu_cost.cost(compiled, [8, TURNS]).microseconds <= 1.2 * 8 * iteration().microseconds
    assert_no_atomic_adds(compiled)
    memory = compiled.memory_analysis()
    used = memory.temp_size_in_bytes + memory.argument_size_in_bytes + 2 * memory.output_size_in_bytes
    assert used <= gpu_programs.REPLICATES * bytes_per_chain(make_target(np.ones((400, 15))), rungs=1)


def test_auto_in_lockstep_with_occurrence_times():
    compiled = gpu_programs.chunk(auto_kernel(15, lockstep=True), 15, "stephenson-tawn")
    assert_within(gpu_cost.cost(compiled, [1]), launches=2200, gigabytes=25)
    assert_no_atomic_adds(compiled)
