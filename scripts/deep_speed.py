"""The benchmark's part `deep`: a proposal with its likelihood, on trees of any depth, against C++."""

import os
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import tmjax
from scripts.real_data import ranked_maxima
from scripts.scoring import in_turns, ratio, verdict
from scripts.yardsticks.compiled import deep_sampler
from tmjax.mcmc import Kernel, deep_kernel, make_target, sample
from tmjax.mcmc.context import move_context
from tmjax.mcmc.iteration import weigh_proposal
from tmjax.mcmc.move import Move, run_move
from tmjax.mcmc.state import Chain
from tmjax.mcmc.target import Target
from tmjax.model.deep.prior import draw_trees

# By D: the real data, and its number of rows.
DATA = {12: ("irish", 216), 31: ("danube", 51), 79: ("swiss", 47)}


def maxima(size: int) -> tuple[str, np.ndarray]:
    """Read the real data if it is there, and otherwise simulate data of its shape."""
    name, rows = DATA[size]
    if "TMJAX_DATA" in os.environ:
        return name, ranked_maxima(name)
    drawn = draw_trees(np.random.default_rng(0), 1, size, node_weight=1, atom=0)
    model = tmjax.NestedLogistic.from_tree(tmjax.Tree(drawn.order[0], 0.2 + 0.7 * drawn.heights[0]))
    return "simulated", np.array(model.sample(jax.random.key(0), (rows,)))


def deep_speed(size: int) -> None:
    """Both sides are charged for the tries that they decline, and credited only with the others."""
    name, z = maxima(size)
    kernel, target = deep_kernel(size), make_target(z, depth="any", incremental=True)

    def continued(iterations: int, **options: Any) -> Any:
        return sample(kernel, target, draws=iterations, chunk_size=500, warn=False, **options)

    began = time.perf_counter()
    continued(1, chains=1, warmup=0, rungs=1)
    compile_seconds = time.perf_counter() - began
    warm = continued(1, chains=1, warmup=300, rungs=1).state
    chain = jax.tree.map(lambda values: values[0], warm.chains)
    yardstick = deep_sampler(z, np.exp(target.log_pairwise), np.asarray(target.prior.log_shape), chain.state)
    np.testing.assert_allclose(yardstick(0), chain.log_likelihood[0], rtol=1e-9)

    iterations = 40_000 // size**2 + 10
    evaluations = round(iterations * evaluations_in_an_iteration(kernel, target, chain))
    ours, theirs = in_turns(lambda: continued(iterations, state=warm), lambda: yardstick(evaluations))
    each, share = (
        [np.median(np.array(one)[:, 0]) * 1e6 / evaluations for one in (ours, theirs)],
        ratio(ours, theirs),
    )
    print(f"D={size}, N={len(z)}, {name}")
    print(f"  a proposal with its likelihood: {each[0]:.0f} µs, and {each[1]:.0f} µs in C++")
    print(f"  that is {share:.2f}× C++{verdict(share, 3)}")
    print(f"  the sampler compiles in {compile_seconds:.0f} s{verdict(compile_seconds, 60)}")


def evaluations_in_an_iteration(kernel: Kernel, target: Target, chain: Chain) -> float:
    """The kernel does not count the tries that need a likelihood, so try each move on the chain's tree."""

    def needs_likelihood(move: Move, step_size: Array, state: Any, target: Target, key: Array) -> Array:
        one = jnp.ones(())
        context = move_context(
            target, power=one, step_size=step_size, cluster=jnp.int32(0), current_log_likelihood=one
        )
        proposal = run_move(move.propose, key, state, context)
        return weigh_proposal(target, jnp.zeros(()), proposal).log_ratio > -jnp.inf

    def share(move: Move, step_size: Array) -> float:
        keys = jax.random.split(jax.random.key(0), 2000)
        tries = jax.jit(lambda *given: jax.lax.map(partial(needs_likelihood, move, *given), keys))
        return float(tries(step_size, chain.state, target).mean())

    step_sizes = chain.tuning.step_size[0, :, 0]
    return sum(move.weight * share(move, step) for move, step in zip(kernel.moves, step_sizes, strict=True))
