"""Where chains begin. Every α is below 1, so no start is impossible under any likelihood."""

import numpy as np
from jaxtyping import Int

from tmjax.mcmc.state import State


def start_states(
    source: np.random.SeedSequence, rungs: int, size: int, dtype: type, *, most_clusters: int = 1,
    labels: Int[np.ndarray, " D"] | None = None,
) -> State:  # fmt: skip
    """One state a rung: `labels`, or else a random partition into at most `most_clusters` clusters."""
    random = np.random.default_rng(source.spawn(1)[0])
    states = []
    for _ in range(rungs):
        clusters = int((most_clusters + 1) ** random.uniform())
        drawn = random.integers(clusters, size=size) if labels is None else labels
        first = np.argmax(drawn[:, None] == drawn, axis=1).astype(np.int32)
        values = random.uniform(0.3, 0.95, size + 1).astype(dtype)  # type: ignore[var-annotated]
        states.append((first, values[-1], values[first]))
    return State(*(np.stack(field) for field in zip(*states, strict=True)))  # type: ignore[arg-type]
