"""The state of a run as a group of a saved fit, from which the run can go on."""

import dataclasses
import io
import json
from collections import Counter
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import xarray as xr

from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.counts import CladeCounts, Counts
from tmjax.mcmc.output.draws import Draws
from tmjax.mcmc.run.bagged_run import BaggedRun
from tmjax.mcmc.run.outcome import Goal, Preparation, Run, RunState
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.state import Chain, Info, State, Tuning
from tmjax.model.deep.tree import Tree
from tmjax.results.packing import packed, unpacked

_Arrays = dict[str, np.ndarray]
# What is saved as arrays, with the fields that name them.
_FIELDS: dict[Any, tuple[str, ...]] = {
    **{kind: kind._fields for kind in (Chain, Tuning, State, Info, Draws)},
    Tree: ("order", "heights"),
}
_OF_COUNTS = "together", "moments", "squared_steps", "last"
_OF_CLADES = "members", "visits", "alpha_sum", "pair_sums"


def run_to_dataset(run: Run) -> xr.Dataset:
    """Save all of a run but its draws, which have groups of their own. A tally's counts are included."""
    arrays = _Arrays()
    text = _spread_bagged(run, arrays) if isinstance(run, BaggedRun) else _spread_run(run, "", arrays)
    return packed(arrays, state=json.dumps(text))


def run_from_dataset(dataset: xr.Dataset, draws: KeepDraws | None) -> Run:
    text, arrays = json.loads(dataset.attrs["state"]), unpacked(dataset)
    return (_gathered_bagged if "members" in text else _gathered_run)(text, arrays, draws)


def _spread_bagged(run: BaggedRun, arrays: _Arrays) -> dict[str, Any]:
    """Save each resample's run, with those of its draws that are not pooled: a twin's, and any that lead."""
    members = []
    for number, member in enumerate(run.members):
        members.append(text := _spread_run(member, f"{number}.", arrays))
        if member.length > (pooled := run.length * (number < run.resamples)):
            own = jax.tree.map(itemgetter((slice(None), slice(pooled, None))), member.draws)
            text["draws"] = _spread(own, f"{number}.draws", arrays)
    return {
        "members": members,
        "resamples": run.resamples,
        "stopped": run.stopped,
        "goal": run.goal._asdict(),
    }


def _gathered_bagged(text: Mapping[str, Any], arrays: _Arrays, pooled: KeepDraws | None) -> BaggedRun:
    members = []
    for number, member in enumerate(text["members"]):
        draws = KeepDraws()
        if pooled and number < text["resamples"]:
            draws.add(jax.tree.map(itemgetter(slice(number, number + 1)), pooled.joined()))
        if "draws" in member:
            draws.add(_gathered(member["draws"], arrays))
        members.append(_gathered_run(member, arrays, draws if draws.draws else None))
    return BaggedRun.of(members, text["resamples"], text["stopped"], Goal(**text["goal"]))


def _spread_run(run: Run, prefix: str, arrays: _Arrays) -> dict[str, Any]:
    state, stage = run.state, run.state.preparation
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
    text["parts"] = {
        name: _spread(part, prefix + name, arrays) for name, part in parts.items() if part is not None
    }
    if isinstance(run.collected, Counts):
        text["counts"] = _spread_counts(run.collected, arrays)
    return text


def _gathered_run(text: Mapping[str, Any], arrays: _Arrays, draws: KeepDraws | None) -> Run:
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
