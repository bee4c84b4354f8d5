"""Simulation studies of any design: simulate from known trees, run samplers on the same data, and score them.

Examples:
    >>> import tmjax
    >>> from tmjax import study
    >>> truth = tmjax.Tree.from_nested((0.9, [(0.3, [0, 1]), (0.4, [2, 3, 4])]))
    >>> cells = [study.Cell("two clusters", truth, blocks=40)]
    >>> design = study.Design(cells, study.Sampler(draws=1000), replicates=3)
    >>> study.run(design, "my_study", progress=False).summary().true_found.tolist()
    [1.0]
"""

from typing import TYPE_CHECKING

from tmjax.base.lazy import lazy_attributes

if TYPE_CHECKING:
    from tmjax.study.cells import Cell, grid, nested_logistic
    from tmjax.study.design import Design, Sampler
    from tmjax.study.results import Results, load
    from tmjax.study.running import run
    from tmjax.study.scores import Replicate, clusters, efficiency, recovery

__all__ = [
    "Cell",
    "Design",
    "Replicate",
    "Results",
    "Sampler",
    "clusters",
    "efficiency",
    "grid",
    "load",
    "nested_logistic",
    "recovery",
    "run",
]

__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "cells": ["Cell", "grid", "nested_logistic"],
        "design": ["Design", "Sampler"],
        "results": ["Results", "load"],
        "running": ["run"],
        "scores": ["Replicate", "clusters", "efficiency", "recovery"],
    },
)
