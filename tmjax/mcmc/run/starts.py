"""Where the runner's chains begin."""

from typing import Any

import numpy as np
from jaxtyping import Int

from tmjax.mcmc.partitions import START_RANGE
from tmjax.mcmc.run.executor import stack
from tmjax.mcmc.state import State


def start_states(
    source: np.random.SeedSequence,
    rungs: int,
    size: int,
    dtype: type,
    *,
    most_clusters: int = 1,
    labels: Int[np.ndarray, " D"] | None = None,
) -> State:
    """One state a rung: `labels`, or else a random partition into at most `most_clusters` clusters."""
    random = np.random.default_rng(source.spawn(1)[0])

    def start() -> State:
        # Log-uniform, so that some chains begin with few clusters and some with many.
        clusters = int((most_clusters + 1) ** random.uniform())
        drawn = random.integers(clusters, size=size) if labels is None else labels
        first_columns = np.argmax(drawn[:, None] == drawn, axis=1).astype(np.int32)
        alpha: Any = random.uniform(*START_RANGE, size + 1).astype(dtype)
        return State(labels=first_columns, alpha0=alpha[-1], alpha=alpha[first_columns])

    return stack([start() for _ in range(rungs)])
