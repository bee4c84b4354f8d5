"""Fits with a known answer, built without sampling or compiling."""

import numpy as np
import pandas as pd

from tmjax.data.record import Record
from tmjax.margins.fit import fit_margins
from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.state import State
from tmjax.model.deep.tree import Tree
from tmjax.results.fit import Fit
from tmjax.results.tally import Tally
from tmjax.settings import read_settings

AWKWARD = ["<script>", "$x_1$", "[bold]", "=A1"]
SIX = [*AWKWARD, "O'Hare, (east)", "wind"]
# The clade of columns 0, 2 and 4 is certain, that of 0 and 2 has 0.85, and that of 1 and 3 has 0.7.
NESTED = [
    ((0.9, [(0.6, [(0.3, [0, 2]), 4]), (0.5, [1, 3]), 5]), 0.55),
    ((0.9, [(0.6, [(0.3, [0, 2]), 4]), 1, 3, 5]), 0.3),
    ((1.0, [(0.6, [(0.2, [0, 4]), 2]), (0.5, [1, 3]), 5]), 0.15),
]


def stable(random, alpha, size):
    """Kanter's positive stable variable."""
    angle, weight = random.uniform(0, np.pi, size), random.exponential(size=size)
    tail = (np.sin((1 - alpha) * angle) / weight) ** ((1 - alpha) / alpha)
    return np.sin(alpha * angle) / np.sin(angle) ** (1 / alpha) * tail


def nested_logistic(random, rows, labels, alpha0, within):
    """`within` is each variable's α0·α_k."""
    within, leaders = np.asarray(within), np.unique(labels)
    clusters = {k: stable(random, within[k] / alpha0, rows) for k in leaders}
    own = np.column_stack([clusters[k] for k in labels]) / random.exponential(size=(rows, len(labels)))
    return stable(random, alpha0, (rows, 1)) ** alpha0 * own**within


def made_up_fit(
    trees,
    names=None,
    *,
    alpha0=0.8,
    within=0.4,
    rows=100,
    chains=4,
    draws=500,
    seed=0,
    z=None,
    record=(),
    **options,
):
    """`trees` maps labels to probabilities. The data follow the first tree, unless `z` is given."""
    random, labels = np.random.default_rng(seed), np.array(list(trees), np.uint8)
    within = np.broadcast_to(within, labels.shape[1])
    if z is None:
        z = nested_logistic(random, rows, labels[0], alpha0, within[labels[0]])
    partition = labels[random.choice(len(labels), (chains, draws), p=list(trees.values()))]
    root = np.minimum(alpha0 + 0.02 * random.normal(size=(chains, draws)) * (alpha0 < 1), 1)
    by_label = (within + 0.02 * random.normal(size=partition.shape)) / root[..., None]
    alpha = np.take_along_axis(by_label, partition.astype(int), -1)
    return _fit_of(State(partition, root, alpha), random, z, names, record, options, depth=2)


def deep_logistic(random, rows, nested):
    """Unit Fréchet data of a tree (α, children) of columns, by a stable variable at each node."""
    columns = {}

    def descend(alpha, children, above, frailty):
        own = frailty ** (above / alpha) * (stable(random, alpha / above, rows) if alpha < above else 1)
        for child in children:
            if isinstance(child, tuple):
                descend(*child, alpha, own)
            else:
                columns[child] = (own / random.exponential(size=rows)) ** alpha

    descend(*nested, 1, np.ones(rows))
    return np.column_stack([columns[column] for column in sorted(columns)])


def made_up_deep_fit(
    trees, names=None, *, rows=100, chains=4, draws=500, seed=0, z=None, record=(), **options
):
    """`trees` lists (nested tree of columns, probability). The data follow the first, unless `z` is given.

    In each draw all α's below 1 are those of the tree, times a normal factor with a deviation of 0.025.
    """
    random = np.random.default_rng(seed)
    z = deep_logistic(random, rows, trees[0][0]) if z is None else z
    shapes = [Tree.from_nested(nested) for nested, _ in trees]
    chosen = random.choice(len(trees), (chains, draws), p=[probability for _, probability in trees])
    order, heights = (
        np.array([getattr(one, part) for one in shapes])[chosen] for part in ("order", "heights")
    )
    heights = np.where(heights < 1, heights * random.normal(1, 0.025, (chains, draws, 1)), 1).clip(max=1)
    return _fit_of(Tree(order, heights), random, z, names, record, options, depth="any")


def _fit_of(states, random, z, names, record, options, depth):
    chains, draws, size = states.forest().clusters.shape
    likelihood = "censored" if "threshold" in options else "full"
    settings = read_settings(likelihood, {"margins": "frechet", "chains": chains} | options, depth)
    data = Record(pd.DataFrame(z, columns=names or [f"V{i + 1}" for i in range(size)]), **dict(record))
    sample = Sample.of(Draws(states, random.normal(-500, 2, (chains, draws))))
    described = settings.to_dict() | {"tree": None, "moves": []}
    described["prior"] = {"atom": 0.5, "concentration": None, "max_clusters": None}
    moves = [{"move": "reallocate", "proposed": 100, "accepted": 25, "invalid": 0}]
    run = {"stopped": "requested", "warmup": 100, "draws": draws, "powers": [1.0], "precision": "float64"}
    return Fit(sample, data, fit_margins([data], settings.margins)[0], described, run | {"moves": moves})


def tally_of(fit):
    """What `tmjax.tally` would have kept of the same draws."""
    counts = Counts()
    counts.add(Draws(fit.sample.states, fit.sample.log_likelihood))
    return Tally(counts, fit.record, fit.margins, fit.settings, fit.run)
