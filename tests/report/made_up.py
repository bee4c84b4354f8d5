"""Fits with a known answer, built without sampling or compiling."""

import numpy as np
import pandas as pd

from tmjax.data.record import Record
from tmjax.margins.fit import fit_margins
from tmjax.mcmc.run.chunk import Draws
from tmjax.mcmc.state import State
from tmjax.posterior.draws import Sample
from tmjax.results.fit import Fit
from tmjax.settings import read_settings

AWKWARD = ["<script>", "$x_1$", "[bold]", "=A1"]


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
    size = labels.shape[1]
    within = np.broadcast_to(within, size)
    if z is None:
        z = nested_logistic(random, rows, labels[0], alpha0, within[labels[0]])
    settings = read_settings(
        "censored" if "threshold" in options else "full", {"margins": "frechet", "chains": chains} | options
    )
    data = Record(pd.DataFrame(z, columns=names or [f"V{i + 1}" for i in range(size)]), **dict(record))
    partition = labels[random.choice(len(labels), (chains, draws), p=list(trees.values()))]
    root = np.minimum(alpha0 + 0.02 * random.normal(size=(chains, draws)) * (alpha0 < 1), 1)
    by_label = (within + 0.02 * random.normal(size=partition.shape)) / root[..., None]
    alpha = np.take_along_axis(by_label, partition.astype(int), -1)
    sample = Sample.of(Draws(State(partition, root, alpha), random.normal(-500, 2, root.shape)))
    described = settings.to_dict() | {"tree": None, "moves": []}
    described["prior"] = {"atom": 0.5, "concentration": None, "max_clusters": None}
    moves = [{"move": "reallocate", "proposed": 100, "accepted": 25, "invalid": 0}]
    run = {"stopped": "requested", "warmup": 100, "draws": draws, "powers": [1.0], "precision": "float64"}
    return Fit(sample, data, fit_margins([data], settings.margins)[0], described, run | {"moves": moves})
