"""The cells of the study, and the data of each replicate."""

import itertools
import zlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Int

from tmjax.mcmc.helpers import as_key
from tmjax.mcmc.run.runner import stream
from tmjax.model import simulate
from tmjax.model.likelihood.observations import Dataset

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

    @property
    def cost(self) -> float:
        """The cost of an iteration, relative to other cells."""
        return (60 + self.blocks) * (self.variables + 2) * (1 if self.likelihood == "full" else 1.8)

    def number(self, replicate: int) -> int:
        """Number a replicate's random streams. Both likelihoods see the same data."""
        return zlib.crc32(self._replace(likelihood="").name.encode()) << 32 | replicate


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
    return jax.vmap(lambda seed: simulate.block_maxima(as_key(seed), generator, PIECE, BLOCK_SIZE, *tree))(
        seeds
    )


def datasets(cell: Cell, replicates: Sequence[int], seed: int) -> list[Dataset]:
    within = np.array(WITHIN[cell.variables])
    parameters = np.float64(cell.alpha0), within / cell.alpha0
    if cell.generator == "student":
        parameters = np.float64(CORRELATION[cell.alpha0]), np.array([CORRELATION[value] for value in within])
    pieces = []
    with jax.enable_x64(True):
        for piece in range(cell.blocks // PIECE):
            seeds = np.stack([stream(seed, cell.number(r), 2, piece).generate_state(2) for r in replicates])
            pieces.append(
                jax.device_get(simulate_pieces(GENERATORS[cell.generator], seeds, cell.labels, *parameters))
            )
    z, times = (np.concatenate(field, axis=1) for field in zip(*pieces, strict=True))
    return [Dataset.under(cell.likelihood, z[r], times[r]) for r in range(len(replicates))]
