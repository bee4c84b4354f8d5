"""The cells of a study, and the data of each replicate."""

import itertools
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from tmjax.base.host import float64_on_host
from tmjax.base.labels import by_name
from tmjax.base.validation import check_choice, whole_number
from tmjax.errors import InputError
from tmjax.mcmc.helpers import as_key
from tmjax.mcmc.run.runner import stream
from tmjax.model.deep.tree import Tree, as_nodes
from tmjax.model.distribution import NestedLogistic
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.likelihood_kinds import LIKELIHOODS, uses_times
from tmjax.model.trees import check_dimension
from tmjax.model.user_functions import name_of

Generator = Callable[[PRNGKeyArray, Tree, int], Any]
Maxima = tuple[Float[np.ndarray, "replicates N D"], Int[np.ndarray, "replicates N D"] | None]

# What a replicate's random stream is for. The sampler takes 0 and 1.
SIMULATING = 2
_USUAL_THRESHOLD = 0.95
# A name is part of the names of files, so it must suit every system.
_NAME = re.compile(r"\w[\w .,=+()-]{0,79}")


def nested_logistic(key: PRNGKeyArray, truth: Tree, rows: int) -> Float[Array, "{rows} D"]:
    """The default generator, which draws from the model itself.

    Args:
        key: a JAX random key.
        truth: a tree of any depth.
        rows: how many to draw.

    Returns:
        The rows, with unit Fréchet margins.
    """
    return NestedLogistic.from_tree(truth).sample(key, (rows,))


def check_name(name: Any, subject: str) -> None:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InputError(
            f"The name of a {subject} must begin with a letter or a digit, and have at most 80 of those, "
            f"spaces and the signs . , = + - _ ( ). Rename {name!r}."
        )


@dataclass(frozen=True, eq=False)
class Cell:
    """One setting of a study: how its data sets are made, and which likelihood reads them.

    Attributes:
        name: its own within the design.
        truth: the true tree, of any depth.
        generator: `generator(key, truth, rows)` returns that many rows with unit Fréchet margins. It is not
            compiled, so it may use NumPy. A NaN is a missing value.
        blocks: the rows of one data set.
        likelihood: as in `tmjax.fit`. Stephenson–Tawn needs a `block_size`.
        block_size: if given, each row of a data set is the maximum of this many from the generator.
        threshold: for the censored likelihood, the probability below it; by default 0.95.
        labels: more columns for this cell's rows of the results.
        data: cells with the same text here get the same random numbers; by default the `name`.
    """

    name: str
    truth: Tree
    generator: Generator = nested_logistic
    blocks: int = 100
    _: KW_ONLY
    likelihood: str = "full"
    block_size: int | None = None
    threshold: float | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)
    data: str | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "cell")
        if not isinstance(self.truth, Tree) or np.ndim(self.truth.heights) != 1:
            raise InputError(f"The truth of cell {self.name} must be one Tree, as Tree.from_nested makes it.")
        check_dimension(self.truth.size)
        if not callable(self.generator):
            raise InputError(f"The generator of cell {self.name} must be a function of (key, truth, rows).")
        object.__setattr__(self, "blocks", whole_number(self.blocks, "blocks="))
        check_choice(self.likelihood, "likelihood=", LIKELIHOODS)
        if self.block_size is not None:
            object.__setattr__(self, "block_size", whole_number(self.block_size, "block_size="))
        elif uses_times(self.likelihood):
            raise InputError("The Stephenson–Tawn likelihood needs the times of maxima. Give a block_size=.")
        if self.threshold is not None and self.likelihood != "censored":
            raise InputError("threshold= needs likelihood='censored'.")
        if not (self.threshold is None or (isinstance(self.threshold, Real) and 0 < self.threshold < 1)):
            raise InputError(f"threshold= is a probability, such as 0.95, not {self.threshold!r}.")

    @property
    def is_deep(self) -> bool:
        """Whether the truth has more than the paper's two levels."""
        return as_nodes(self.truth).level_count > 2

    @property
    def cost(self) -> float:
        """The rough cost of an iteration, relative to other cells. Hosts share the work by it."""
        return (60 + self.blocks) * (self.truth.size + 2) * (1.8 if uses_times(self.likelihood) else 1)

    def stream(self, replicate: int) -> int:
        """Number a replicate's random numbers, for its data and its chains.

        Args:
            replicate: its number, from 0.

        Returns:
            A number that depends on nothing else but the cell's `data`.
        """
        return zlib.crc32((self.data or self.name).encode()) << 32 | replicate

    def simulate(self, replicates: Sequence[int], seed: int) -> Maxima:
        """Make data sets with the generator. A subclass may make them in any other way.

        Args:
            replicates: their numbers. A data set must not depend on which others are asked for.
            seed: the design's.

        Returns:
            The unit Fréchet data by replicate, and with a `block_size` the row where each maximum fell.
        """
        with float64_on_host():
            made = [self._one_data_set(replicate, seed) for replicate in replicates]
        z, times = (np.stack(part) for part in zip(*made, strict=True))
        return z, times if self.block_size else None

    def _one_data_set(self, replicate: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        key = as_key(jnp.asarray(stream(seed, self.stream(replicate), SIMULATING).generate_state(2)))
        size = self.block_size or 1
        wanted = self.blocks * size, self.truth.size
        subject = f"The generator {name_of(self.generator)} of cell {self.name}"
        rows = by_name(self.generator(key, self.truth, wanted[0]), self.truth.names, "The generator's table")
        if getattr(rows, "shape", None) != wanted:
            found = getattr(rows, "shape", f"a {type(rows).__name__}")
            raise InputError(f"{subject} must return an array of the shape {wanted}, and not {found}.")
        blocks = np.asarray(rows, float).reshape(self.blocks, size, -1)
        if (blocks <= 0).any() or np.isinf(blocks).any():
            raise InputError(
                f"{subject} returned values that are not positive and finite, in replicate {replicate}. Its "
                "margins must be unit Fréchet, which -1 / log(u) makes of uniform ones."
            )
        # A block with a missing value has a missing maximum.
        return blocks.max(1) / size, blocks.argmax(1)


def datasets_of(cell: Cell, replicates: Sequence[int], seed: int) -> list[Dataset]:
    """Make the replicates' data as the cell's likelihood reads them."""
    z, times = cell.simulate(replicates, seed)
    level = -1 / np.log(cell.threshold or _USUAL_THRESHOLD)
    thresholds = np.full(cell.truth.size, level) if cell.likelihood == "censored" else None
    sizes = np.full(cell.blocks, cell.block_size or 1)
    return [
        Dataset.under(cell.likelihood, z[place], None if times is None else times[place], thresholds, sizes)
        for place in range(len(replicates))
    ]


def grid(
    truths: Mapping[str, Tree],
    generators: Sequence[Generator] | Mapping[str, Generator] | Generator = nested_logistic,
    blocks: Sequence[int] | int = 100,
    *,
    likelihoods: Sequence[str] | str = "full",
    block_size: int | None = None,
    threshold: float | None = None,
) -> list[Cell]:
    """Make a cell of every combination. Cells that differ only in their likelihood share their data sets.

    Args:
        truths: the true trees, by name.
        generators: one or several. Unless a mapping names them, they have the names of their functions.
        blocks: one length of a data set, or several.
        likelihoods: one or several.
        block_size, threshold: as in `Cell`, for all cells that can use them.

    Returns:
        The cells. Their results have the columns `truth`, `generator`, `blocks` and `likelihood`.
    """
    if not isinstance(truths, Mapping):
        raise InputError("grid needs a name for each true tree, as in grid({'deep': tree}).")
    listed = [(name_of(one).strip("<>_"), one) for one in _several(generators)]
    named = list(generators.items()) if isinstance(generators, Mapping) else listed
    kinds = _several(likelihoods)
    cells = []
    for (name, truth), (maker, generator), length, kind in itertools.product(
        truths.items(), named, _several(blocks), kinds
    ):
        data = f"{name}-{maker}-N{length}"
        cells.append(
            Cell(
                data if kind == "full" else f"{data}-{kind}",
                truth,
                generator,
                length,
                likelihood=kind,
                block_size=block_size,
                threshold=threshold if kind == "censored" or "censored" not in kinds else None,
                labels={"truth": name, "generator": maker, "blocks": length, "likelihood": kind},
                data=data,
            )
        )
    return cells


def _several(given: Any) -> list[Any]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]
