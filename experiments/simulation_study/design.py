"""The cells of the paper's study, and the data of each replicate."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Int

from tmjax import Tree, study
from tmjax.model import simulate

BLOCK_SIZE = 100
SIZES = {4: (2, 2), 10: (3, 4, 3), 15: (4, 6, 5)}
WITHIN = {4: (0.3, 0.7), 10: (0.3, 0.5, 0.7), 15: (0.3, 0.5, 0.7)}
ALPHA0 = (0.8, 0.9, 1.0)
BLOCKS = (100, 200, 400)
GENERATORS = {
    "clayton": simulate.nested_clayton,
    "student": simulate.student_t,
    "exact": simulate.nested_logistic,
}
LIKELIHOODS = ("full", "stephenson-tawn")
# The paper's correlations, whose extremal coefficients match those of each α.
CORRELATION = {0.3: 0.98, 0.5: 0.94, 0.7: 0.86, 0.8: 0.77, 0.9: 0.62, 1.0: 0.0}
# Blocks come in pieces of this many, so that one compiled generator serves every N.
PIECE = 100


class Cell(NamedTuple):
    generator: str
    variables: int
    alpha0: float
    blocks: int
    likelihood: str

    @property
    def name(self) -> str:
        return f"{self.generator}-D{self.variables}-a{self.alpha0:g}-N{self.blocks}-{self.likelihood}"

    @property
    def labels(self) -> Int[np.ndarray, " D"]:
        sizes = SIZES[self.variables]
        return np.repeat(np.arange(len(sizes)), sizes)

    def for_study(self) -> study.Cell:
        clusters = enumerate(WITHIN[self.variables])
        truth = self.alpha0, [(within, np.flatnonzero(self.labels == k).tolist()) for k, within in clusters]
        return _PaperCell(
            self.name,
            Tree.from_nested(truth),
            blocks=self.blocks,
            likelihood=self.likelihood,
            block_size=BLOCK_SIZE,
            labels=self._asdict(),
            data=self._replace(likelihood="").name,  # both likelihoods see the same data
        )


class _PaperCell(study.Cell):
    """A cell that simulates a whole batch in one compiled program, with one block in memory at a time."""

    def simulate(self, replicates: Sequence[int], seed: int) -> tuple[np.ndarray, np.ndarray]:
        cell = Cell(**self.labels)
        within = np.array(WITHIN[cell.variables])
        parameters = np.float64(cell.alpha0), within / cell.alpha0
        if cell.generator == "student":
            parameters = np.float64(CORRELATION[cell.alpha0]), np.array([CORRELATION[x] for x in within])
        pieces = []
        with jax.enable_x64(True):
            for piece in range(cell.blocks // PIECE):
                # A replicate's streams 0 and 1 are the sampler's.
                sources = (
                    np.random.SeedSequence(seed, spawn_key=(self.stream(r), 2, piece)) for r in replicates
                )
                seeds = np.stack([source.generate_state(2) for source in sources])
                pieces.append(simulate_pieces(GENERATORS[cell.generator], seeds, cell.labels, *parameters))
        z, times = (np.concatenate(field, axis=1) for field in zip(*pieces, strict=True))
        return z, times


def grid(
    generators: Sequence[str],
    variables: Sequence[int],
    alpha0: Sequence[float],
    blocks: Sequence[int],
    likelihoods: Sequence[str] | None,
) -> list[Cell]:
    """List the cells. Unless asked for by name, Stephenson–Tawn is left out at D = 4, as in the paper."""
    cells = itertools.starmap(
        Cell, itertools.product(generators, variables, alpha0, blocks, likelihoods or LIKELIHOODS)
    )
    return [
        cell
        for cell in dict.fromkeys(cells)
        if likelihoods or cell.variables > 4 or cell.likelihood == "full"
    ]


@partial(jax.jit, static_argnums=0)
def simulate_pieces(generator: simulate.Generator, seeds: Array, *tree: Array) -> tuple[Array, Array]:
    """Simulate `PIECE` maxima with their times, for each seed."""
    keys = jax.random.wrap_key_data(seeds, impl="threefry2x32")
    return jax.vmap(lambda key: simulate.block_maxima(key, generator, PIECE, BLOCK_SIZE, *tree))(keys)
