"""Sort the keywords of `tmjax.fit` into the options of each stage, and check that they fit together."""

import dataclasses
import difflib
import inspect
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from tmjax.base.validation import check_choice, whole_number
from tmjax.base.wording import flag
from tmjax.data.options import DataOptions
from tmjax.errors import InputError
from tmjax.margins.options import MarginOptions
from tmjax.mcmc.run.plan import Plan
from tmjax.model.depths import Depth, read_depth
from tmjax.model.likelihood_kinds import LIKELIHOODS, PAIRWISE, uses_series, uses_times

PRIOR_OPTIONS = ("atom", "concentration", "max_clusters", "node_weight", "log_factor")
_OTHER_KEYWORDS = (
    "likelihood",
    "bootstrap",
    "family",
    "depth",
    "prior",
    "moves",
    "tree",
    "checkpoint",
    "checkpoint_every",
    "progress",
)
STAGES = DataOptions, MarginOptions, Plan
USUAL_RESAMPLES = 100


class Settings(NamedTuple):
    """The options of each stage of a fit. `family` is as given, and None unless pairs are scored."""

    data: DataOptions
    margins: MarginOptions
    plan: Plan
    likelihood: str
    depth: Depth = 2
    bootstrap: int | None = None
    family: Any = None

    def to_dict(self) -> dict[str, Any]:
        stages = (dataclasses.asdict(stage) for stage in (self.data, self.margins, self.plan))
        of_stages = {name: value for stage in stages for name, value in stage.items()}
        of_model = {"likelihood": self.likelihood, "depth": self.depth}
        return of_stages | of_model | ({"bootstrap": self.bootstrap} if self.bootstrap else {})


def option_help(options: type) -> dict[str, str]:
    """Return each field's entry under "Attributes" in the docstring of an options class, on one line."""
    attributes = (inspect.getdoc(options) or "").partition("Attributes:\n")[2].partition("\n\n")[0]
    # An entry goes on over the lines that are indented further than its name.
    entries = re.findall(r"^    (\w+): (.+(?:\n     .+)*)", attributes, re.MULTILINE)
    return {name: " ".join((text[:1].upper() + text[1:]).split()) for name, text in entries}


def read_settings(
    likelihood: str | None,
    options: Mapping[str, Any],
    depth: Any = 2,
    bootstrap: Any = None,
    family: Any = None,
) -> Settings:
    """Sort the options by stage, and refuse any that are unknown or that the likelihood rules out."""
    fields = [[field.name for field in dataclasses.fields(stage)] for stage in STAGES]
    known = [name for names in fields for name in names]
    for name in options.keys() - known:
        near = difflib.get_close_matches(name, [*known, *PRIOR_OPTIONS, *_OTHER_KEYWORDS], 1)
        raise InputError(
            f"There is no option {name!r}. "
            + (f"Did you mean {near[0]!r}?" if near else "See help(tmjax.fit).")
        )
    likelihood, options = _read_likelihood(likelihood, family), dict(options)
    if bootstrap := _read_bootstrap(bootstrap, likelihood, options):
        options["chains"] = 1
    if uses_series(likelihood):
        if options.get("block") is not None:
            subject = f"The {likelihood} likelihood" if family is None else f"A fit with {flag('family')}"
            raise InputError(f"{subject} takes the series itself. Leave out {flag('block')}.")
        if options.get("threshold") is None:
            options["threshold"] = 0.95
    elif options.get("threshold") is not None:
        raise InputError(f"{flag('threshold')} needs {flag('likelihood', 'censored')} or {flag('family')}.")
    if uses_times(likelihood) and options.get("block") is None:
        raise InputError(
            "The Stephenson–Tawn likelihood needs to know when each maximum occurred. "
            f"Give the whole series, with {flag('block')}."
        )
    data, margins, plan = (
        stage(**{name: options[name] for name in names if name in options})
        for stage, names in zip(STAGES, fields, strict=True)
    )
    family = "auto" if likelihood == PAIRWISE and family is None else family
    return Settings(data, margins, plan, likelihood, read_depth(depth), bootstrap, family)  # type: ignore[arg-type]


def _read_likelihood(likelihood: str | None, family: Any) -> str:
    if likelihood is None:
        return "full" if family is None else PAIRWISE
    likelihood = str(likelihood).replace("_", "-")
    check_choice(likelihood, flag("likelihood"), (*LIKELIHOODS, PAIRWISE))
    if family is not None and likelihood != PAIRWISE:
        raise InputError(
            f"The {likelihood} likelihood is known only for the logistic model, so {flag('family')} needs "
            f"the pairwise one. Leave out {flag('likelihood')}."
        )
    return likelihood


def _read_bootstrap(bootstrap: Any, likelihood: str, options: Mapping[str, Any]) -> int | None:
    is_off = isinstance(bootstrap, int) and bootstrap == 0
    if is_off and likelihood == PAIRWISE:
        raise InputError(
            "The pairwise likelihood counts each value many times, so only the bootstrap can tell how sure "
            f"it is. Leave out {flag('bootstrap', 0)}."
        )
    if is_off or (bootstrap is None and likelihood != PAIRWISE):
        return None
    if options.get("chains", 1) != 1:
        raise InputError(
            f"With the bootstrap each resample has one chain. Leave out {flag('chains')}, and ask for more "
            f"resamples with {flag('bootstrap')}."
        )
    count = USUAL_RESAMPLES if bootstrap is None else bootstrap
    return whole_number(count, f"{flag('bootstrap')}, the number of resamples,", 2)
