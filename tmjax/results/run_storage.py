"""The state of a run as a group of a saved fit, from which the run can go on."""

import dataclasses
import io
import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.counts import CladeCounts, Counts
from tmjax.mcmc.run.outcome import Goal, Preparation, Run, RunState
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.state import Chain, Info, State, Tuning
from tmjax.model.deep.tree import Tree
from tmjax.results.packing import packed, unpacked

_Arrays = dict[str, np.ndarray]
# What is saved as arrays, with the fields that name them.
_FIELDS: dict[Any, tuple[str, ...]] = {
    **{kind: kind._fields for kind in (Chain, Tuning, State, Info)},
    Tree: ("order", "heights"),
}
_OF_COUNTS = "together", "moments", "squared_steps", "last"
_OF_CLADES = "members", "visits", "alpha_sum", "pair_sums"


def run_to_dataset(run: Run) -> xr.Dataset:
    """Save all of a run but its draws, which have groups of their own. A tally's counts are included."""
    state, stage, arrays = run.state, run.state.preparation, _Arrays()
    text = {
        "plan": dataclasses.asdict(state.plan),
        "stream": state.stream,
        "target": state.target,
        "moves": state.moves,
        "preparation": {
            name: getattr(stage, name) for name in ("hottest", "scouted", "ladder", "respacings")
        },
        "stopped": run.stopped,
        "goal": run.goal._asdict(),
        "seconds": run.seconds,
    }
    parts = {"start": state.start, "chains": state.chains, "totals": run.totals}
    parts |= {"scouts": stage.scouts, "tuning_totals": stage.totals}
    text["parts"] = {name: _spread(part, name, arrays) for name, part in parts.items() if part is not None}
    if isinstance(run.collected, Counts):
        text["counts"] = _spread_counts(run.collected, arrays)
    return packed(arrays, state=json.dumps(text))


def run_from_dataset(dataset: xr.Dataset, draws: KeepDraws | None) -> Run:
    text, arrays = json.loads(dataset.attrs["state"]), unpacked(dataset)
    parts = {name: _gathered(layout, arrays) for name, layout in text["parts"].items()}
    stage = text["preparation"] | {"ladder": tuple(text["preparation"]["ladder"])}
    state = RunState(
        plan=Plan(**text["plan"]),
        stream=text["stream"],
        start=parts.get("start"),
        target=text["target"],
        chains=parts.get("chains"),
        moves=tuple(map(tuple, text["moves"])),
        preparation=Preparation(**stage, scouts=parts.get("scouts"), totals=parts.get("tuning_totals")),
    )
    collected = _gathered_counts(text["counts"], arrays) if "counts" in text else draws
    return Run(state, text["stopped"], collected, parts.get("totals"), Goal(**text["goal"]), text["seconds"])


def _spread(part: Any, name: str, arrays: _Arrays) -> Any:
    """Put a part's arrays into `arrays`, and return its layout: an array's name, or a kind and its fields."""
    if (kind := type(part)) not in _FIELDS:
        arrays[name] = np.asarray(part)
        return name
    fields = {field: _spread(getattr(part, field), f"{name}.{field}", arrays) for field in _FIELDS[kind]}
    return [kind.__name__, fields]


def _gathered(layout: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(layout, str):
        return arrays[layout]
    kind = {kind.__name__: kind for kind in _FIELDS}[layout[0]]
    return kind(**{field: _gathered(inner, arrays) for field, inner in layout[1].items()})


def _spread_counts(counts: Counts, arrays: _Arrays) -> dict[str, Any]:
    arrays |= {f"counts.{name}": getattr(counts, name) for name in _OF_COUNTS}
    arrays |= {f"clades.{name}": getattr(counts.clades, name) for name in _OF_CLADES}
    for kind, visits in counts.visits.items():
        arrays[f"{kind}.shapes"] = np.frombuffer(b"".join(visits), np.uint8)
        arrays[f"{kind}.lengths"] = np.fromiter(map(len, visits), np.int64)
        arrays[f"{kind}.visits"] = np.fromiter(visits.values(), np.int64)
    return {name: getattr(counts, name) for name in ("most", "draws", "forgotten", "any_depth")}


def _gathered_counts(text: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Counts:
    counts = Counts(text["most"])
    counts.draws, counts.forgotten, counts.any_depth = text["draws"], text["forgotten"], text["any_depth"]
    for name in _OF_COUNTS:
        setattr(counts, name, arrays[f"counts.{name}"])
    counts.clades = CladeCounts(*counts.together.shape[:2])
    for name in _OF_CLADES:
        setattr(counts.clades, name, arrays[f"clades.{name}"])
    for kind in counts.visits:
        shapes = io.BytesIO(arrays[f"{kind}.shapes"].tobytes())
        keys = map(shapes.read, arrays[f"{kind}.lengths"].tolist())
        counts.visits[kind] = Counter(dict(zip(keys, arrays[f"{kind}.visits"].tolist(), strict=True)))
    return counts
