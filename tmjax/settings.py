"""Sort the keywords of `tmjax.fit` into the options of each stage, and check that they fit together."""

import dataclasses
import difflib
import inspect
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from tmjax.base.validation import check_choice
from tmjax.base.wording import flag
from tmjax.data.options import DataOptions
from tmjax.errors import InputError
from tmjax.margins.options import MarginOptions
from tmjax.mcmc.run.plan import Plan
from tmjax.model.depths import Depth, read_depth
from tmjax.model.likelihood_kinds import LIKELIHOODS, uses_times

PRIOR_OPTIONS = ("atom", "concentration", "max_clusters", "node_weight", "log_factor")
_OTHER_KEYWORDS = (
    "likelihood",
    "depth",
    "prior",
    "moves",
    "tree",
    "checkpoint",
    "checkpoint_every",
    "progress",
)
STAGES = DataOptions, MarginOptions, Plan


class Settings(NamedTuple):
    """The options of each stage of a fit."""

    data: DataOptions
    margins: MarginOptions
    plan: Plan
    likelihood: str
    depth: Depth = 2

    def to_dict(self) -> dict[str, Any]:
        stages = (dataclasses.asdict(stage) for stage in (self.data, self.margins, self.plan))
        return {name: value for stage in stages for name, value in stage.items()} | {
            "likelihood": self.likelihood,
            "depth": self.depth,
        }


def option_help(options: type) -> dict[str, str]:
    """Return each field's entry under "Attributes" in the docstring of an options class, on one line."""
    attributes = (inspect.getdoc(options) or "").partition("Attributes:\n")[2].partition("\n\n")[0]
    # An entry goes on over the lines that are indented further than its name.
    entries = re.findall(r"^    (\w+): (.+(?:\n     .+)*)", attributes, re.MULTILINE)
    return {name: " ".join((text[:1].upper() + text[1:]).split()) for name, text in entries}


def read_settings(likelihood: str, options: Mapping[str, Any], depth: Any = 2) -> Settings:
    """Sort the options by stage, and refuse any that are unknown or that the likelihood rules out."""
    fields = [[field.name for field in dataclasses.fields(stage)] for stage in STAGES]
    known = [name for names in fields for name in names]
    for name in options.keys() - known:
        near = difflib.get_close_matches(name, [*known, *PRIOR_OPTIONS, *_OTHER_KEYWORDS], 1)
        raise InputError(
            f"There is no option {name!r}. "
            + (f"Did you mean {near[0]!r}?" if near else "See help(tmjax.fit).")
        )
    likelihood = str(likelihood).replace("_", "-")
    check_choice(likelihood, flag("likelihood"), LIKELIHOODS)
    options = dict(options)
    if likelihood == "censored":
        if options.get("block") is not None:
            raise InputError(f"The censored likelihood takes the series itself. Leave out {flag('block')}.")
        if options.get("threshold") is None:
            options["threshold"] = 0.95
    elif options.get("threshold") is not None:
        raise InputError(f"{flag('threshold')} needs {flag('likelihood', 'censored')}.")
    if uses_times(likelihood) and options.get("block") is None:
        raise InputError(
            "The Stephenson–Tawn likelihood needs to know when each maximum occurred. "
            f"Give the whole series, with {flag('block')}."
        )
    data, margins, plan = (
        stage(**{name: options[name] for name in names if name in options})
        for stage, names in zip(STAGES, fields, strict=True)
    )
    return Settings(data, margins, plan, likelihood, read_depth(depth))  # type: ignore[arg-type]
