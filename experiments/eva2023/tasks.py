"""The challenge's questions, with the true answers and the winning team's. Margins are standard Gumbel."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tmjax

CREDIT = (
    "Rohrbeck, Simpson and Tawn, Dataset for EVA 2023 Data Challenge, doi:10.15125/BATH-01399 (CC BY 4.0)"
)
# The last has each row of Utopula ten times over, to see how time and memory grow.
PARTS = ["coputopia", "utopula", "utopula-10x"]
# In Belzile's reconstruction of Utopula, these of its five groups are asymptotically dependent.
_LASTING = 2, 3
_HIGH, _LOWER, _MEDIAN = 5.702113, 3.198534, -np.log(np.log(2))


class Question(NamedTuple):
    """An event of one day. The truth is second-hand, from Pawley's account. The winner is team Yalla."""

    event: str
    truth: float
    winner: float
    ask: Callable[[tmjax.Fit], pd.Series]


def _all_above(levels: Callable[[str], float], fit: tmjax.Fit) -> pd.Series:
    return fit.exceedance({name: np.exp(levels(name)) for name in fit.variables})


def _two_above_and_one_below(fit: tmjax.Fit) -> pd.Series:
    return fit.exceedance({"Y1": np.exp(7), "Y2": np.exp(7)}, below={"Y3": np.exp(_MEDIAN)})


QUESTIONS = {
    "coputopia": [
        Question("all three above 6", 5.38e-5, 3.13e-5, partial(_all_above, lambda name: 6)),
        Question("Y1 and Y2 above 7, Y3 below its median", 2.98e-5, 2.29e-5, _two_above_and_one_below),
    ],
    "utopula": [
        Question(
            "U1 above 5.70, U2 above 3.20",
            8.4e-23,
            5.23e-25,
            partial(_all_above, lambda name: _HIGH if name.startswith("U1") else _LOWER),
        ),
        Question("all 50 above 5.70", 5.4e-25, 9.84e-27, partial(_all_above, lambda name: _HIGH)),
    ],
}


def in_its_own_process(folder: Path, part: str, depth: str) -> pd.DataFrame:
    """Answer in a new process, so that its time includes compiling and its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(answers, folder, part, depth).result()


def answers(folder: Path, part: str, depth: Any) -> pd.DataFrame:
    """Fit one data set with `family="auto"`, and return a row for each of its questions."""
    name = part.removesuffix("-10x")
    z = np.exp(pd.read_csv(folder / f"{name}.csv.gz").filter(regex=r"Y\d"))
    z = z if name == part else z.loc[z.index.repeat(10)].reset_index(drop=True)
    with warnings.catch_warnings(action="ignore", category=tmjax.TmjaxWarning):
        began = time.process_time()
        fit = tmjax.fit(z, margins="frechet", family="auto", depth=depth, progress=False)
        if fit.run["stopped"] == "interrupted":
            raise KeyboardInterrupt
        of_fit: dict[str, Any] = {
            "converged": fit.converged,
            "fit_seconds": round(time.process_time() - began),
        }
        rows = list(_answered(fit, name))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    of_fit |= {"peak_gb": peak / 1e9, "warnings": " ".join(caution.kind for caution in fit.cautions)}
    of_groups = _groups_found(fit, folder) if name == "utopula" else {"lasts": fit.families().lasts.iloc[0]}
    return pd.DataFrame(
        {"data": part, "depth": depth, "rows": len(z)} | row | of_groups | of_fit for row in rows
    )


def _answered(fit: tmjax.Fit, name: str) -> Iterator[dict[str, Any]]:
    for event, truth, winner, ask in QUESTIONS[name]:
        began = time.process_time()
        found = ask(fit)
        row = {"event": event, "truth": truth, "winner": winner, **found.to_dict()}
        yield row | {"ratio": found.probability / truth, "answer_seconds": time.process_time() - began}


def _groups_found(fit: tmjax.Fit, folder: Path) -> dict[str, float]:
    """Find the least probability of any true group, and of any group's true kind of dependence."""
    clusters = pd.read_csv(folder / "utopula_clusters.csv").groupby("cluster").variable
    table = {frozenset(row.members): row for row in fit.families(0).itertuples()}
    of_groups, of_kinds = [], []
    for number, members in clusters:
        row = table.get(frozenset(members))
        of_groups.append(row.probability if row else 0.0)
        of_kinds.append((row.lasts if number in _LASTING else 1 - row.lasts) if row else 0.0)
    return {"least_of_true_groups": min(of_groups), "least_of_true_kinds": min(of_kinds)}
