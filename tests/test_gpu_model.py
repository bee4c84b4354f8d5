"""Launches, bytes and spills of the programs that an A100 would run, counted by its compiler without one.

These are counts and not timings, so they repeat. The limits leave a quarter for other releases of XLA.
"""

import re
from functools import cache, reduce

import jax
import numpy as np
import pytest

from scripts import gpu_programs
from scripts.gpu_programs import MOST_SPILLED, TURNS, Workload
from scripts.yardsticks import gpu_cost
from tmjax.mcmc import auto_kernel, paper_kernel
from tmjax.mcmc.run.shards import bytes_per_chain
from tmjax.mcmc.target import space_of
from tmjax.model.likelihood import observe, platforms

pytestmark = [pytest.mark.gpu_model, pytest.mark.usefixtures("x64")]


@pytest.fixture(autouse=True, scope="module")
def compiler():
    assert gpu_cost.available(), "Install the gpu-model extra, and set JAX_PLATFORMS=cpu."
    jax.config.update("jax_enable_compilation_cache", False)


@cache
def iteration():
    return gpu_cost.cost(gpu_programs.iteration(paper_kernel(), Workload()), [TURNS])


def assert_within(cost, launches, gigabytes):
    assert 0 < cost.launches <= launches
    assert 0 < cost.bytes <= gigabytes * 1e9
    assert cost.spilled <= MOST_SPILLED * cost.bytes


def assert_no_atomic_adds(program):
    """Only a scatter is emitted with them."""
    assert not re.search(r" (select-and-)?scatter\(", program.compiled.as_text())


def assert_foreseen(cost, turns, work):
    """The formula by which a fit chooses its device."""
    foreseen = space_of(work.depth).effort.lockstep_microseconds(turns, work.chains, work.rows, work.size)
    assert 0.5 < foreseen / cost.microseconds < 2


def test_the_counts_are_right_for_a_program_that_can_be_counted_by_hand():
    array = np.zeros((1000, 1000))
    once = gpu_cost.cost(gpu_cost.compile_for_a100(lambda x, y: x + 2 * y, array, array))
    assert (once.launches, once.bytes, once.spilled) == (1, 3 * array.nbytes, 0)
    assert once.microseconds == pytest.approx(3 * array.nbytes / gpu_cost.BYTES_PER_MICROSECOND)
    summed = gpu_cost.compile_for_a100(lambda x, i: jax.ops.segment_sum(x, i, 9), array, np.zeros(1000, int))
    with pytest.raises(AssertionError):
        assert_no_atomic_adds(summed)


def test_arithmetic_is_counted_in_the_kernels_own_code():
    def polynomial(x):
        return reduce(lambda total, k: total * x + k, np.arange(1.5, 200), x)

    # XLA cuts so long a chain into several kernels.
    codes = gpu_cost.compile_for_a100(polynomial, np.zeros(1001 * 401)).kernels.values()
    assert all(code.threads == pytest.approx(1001 * 401, abs=128) for code in codes)
    assert sum(code.float64_operations for code in codes) == 2 * 199


def test_a_matrix_product_is_charged_for_its_arithmetic():
    square = np.zeros((2048, 2048))
    cost = gpu_cost.cost(gpu_cost.compile_for_a100(jax.numpy.matmul, square, square))
    assert cost.microseconds == pytest.approx(2048**3 / gpu_cost.FLOAT64_OPERATIONS_PER_MICROSECOND, rel=0.1)


def test_spills_are_seen_where_xla_may_unroll(monkeypatch):
    monkeypatch.setattr(platforms, "not_unrolled", lambda values: values)
    jax.clear_caches()
    cost = gpu_cost.cost(gpu_programs.evaluation(Workload()))
    jax.clear_caches()
    assert cost.spilled > 3 * cost.bytes
    assert cost.microseconds > cost.spilled / gpu_cost.BYTES_PER_MICROSECOND


def test_the_likelihood():
    assert_within(gpu_cost.cost(gpu_programs.likelihood(Workload())), launches=45, gigabytes=0.8)


def test_the_likelihood_of_deep_trees():
    work = Workload(depth="any")
    program = gpu_programs.likelihood(work)
    assert_within(gpu_cost.cost(program), launches=540, gigabytes=8)
    assert_no_atomic_adds(program)
    assert_foreseen(gpu_cost.cost(program), 1, work)


def test_an_iteration():
    assert_within(iteration(), launches=375, gigabytes=2.6)
    assert iteration().microseconds <= 3000
    assert_foreseen(iteration(), TURNS, Workload())


def test_a_few_chains_pay_for_their_launches():
    work = Workload(7, chains=4, rows=382)
    assert_foreseen(gpu_cost.cost(gpu_programs.iteration(paper_kernel(), work), [TURNS]), TURNS, work)


@pytest.mark.parametrize("one_dataset", [False, True], ids=["the study", "a fit"])
def test_a_chunk_adds_little_to_its_iterations_and_fits_the_memory_set_aside(one_dataset):
    program = gpu_programs.chunk(paper_kernel(), Workload(), one_dataset=one_dataset)
    assert gpu_cost.cost(program, [8, TURNS]).microseconds <= 1.2 * 8 * iteration().microseconds
    assert_no_atomic_adds(program)
    memory = program.compiled.memory_analysis()
    used = memory.temp_size_in_bytes + memory.argument_size_in_bytes + 2 * memory.output_size_in_bytes
    assert used <= Workload().chains * bytes_per_chain(Workload().target(), rungs=1)


def test_auto_in_lockstep_with_occurrence_times():
    program = gpu_programs.chunk(auto_kernel(15, lockstep=True), Workload(kind="stephenson-tawn"))
    assert_within(gpu_cost.cost(program, [1]), launches=2200, gigabytes=25)
    assert_no_atomic_adds(program)


@pytest.mark.parametrize("kind", ["full", "stephenson-tawn-corrected"])
def test_the_longest_kernels_fit_the_registers(kind):
    cost = gpu_cost.cost(gpu_programs.evaluation(Workload(platforms.ONE_CONTRACTION, kind)))
    assert_within(cost, launches=35, gigabytes=0.85 if kind == "full" else 2)


def test_a_short_kernel_is_not_drawn_into_the_sum_over_rows():
    """There XLA would give each thread a dozen rows, which spill."""
    program = gpu_programs.chunk(auto_kernel(4, lockstep=True), Workload(4, rungs=2), one_dataset=True)
    assert_within(gpu_cost.cost(program, [1]), launches=730, gigabytes=2.4)


def test_nor_is_the_last_kernel_of_a_deep_tree():
    assert gpu_cost.cost(gpu_programs.likelihood(Workload(12, depth="any"))).spilled == 0


def test_grouping_16_occurrence_times_costs_no_more_than_grouping_17():
    """XLA gives a whole warp to a search through a power of two of columns, which took 2 ms."""

    def microseconds(size):
        def groups(z, times):
            return observe(z, times, None).groups

        work = Workload(size, "stephenson-tawn")
        program = gpu_cost.compile_for_a100(jax.vmap(groups), *work.replicated(work.dataset()[:2]))
        return gpu_cost.cost(program).microseconds

    assert microseconds(16) < 1.25 * microseconds(17)


@pytest.mark.parametrize("depth", [2, "any"])
def test_the_pairwise_likelihood(depth):
    program = gpu_programs.evaluation(Workload(50, "pairwise", depth, chains=220, rows=51))
    assert_within(gpu_cost.cost(program), launches=14, gigabytes=0.031)
    assert_no_atomic_adds(program)
