"""The keywords of `fit` and `tally`, in the forms that type checkers, editors and `help` read.

Their meanings and defaults live in the options classes. A test holds `Options` to those.
"""

import dataclasses
import inspect
import os
import textwrap
from collections.abc import Callable, Hashable, Iterable, Sequence
from datetime import date
from typing import Any, TypedDict, TypeVar

from tmjax.margins.options import TermsOption
from tmjax.model.priors import Prior
from tmjax.settings import STAGES, option_help

Function = TypeVar("Function", bound=Callable[..., Any])
# A list, or one text with commas.
Listed = str | Iterable[Hashable] | None


class Options(TypedDict, total=False):
    """What `fit` and `tally` take as `**options`."""

    # The data
    columns: Listed
    exclude: Listed
    names_from: Listed
    values_from: Listed
    coverage: float
    short_blocks: str
    sites: Listed
    covariates: Listed
    minima: Listed
    start: str | int | date | None
    end: str | int | date | None
    months: Listed | int
    date_column: Listed
    date_order: str | None
    date_format: str | None
    duplicates: str | None
    missing: Listed | float
    not_missing: Listed | float
    detection_limit: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    header_row: int | None
    coordinates: str | os.PathLike[str] | None
    epa_monitors: str
    epa_duration: str
    epa_events: str
    epa_completeness: float
    # The margins
    threshold: float | None
    decluster: int
    location: TermsOption
    scale: TermsOption
    detrend: bool
    shape_prior: str | Sequence[float] | None
    # The sampler
    chains: int
    warmup: int | None
    draws: int | None
    max_draws: int | None
    thin: int
    rungs: int | None
    precision: str
    chunk_size: int | None
    engine: str | None
    # The prior
    atom: float
    concentration: float | None
    max_clusters: int | None
    node_weight: float


def spelling_out_options(function: Function) -> Function:
    """Put each of `Options` in the function's signature, and in place of its docstring's `**options` line."""
    signature = inspect.signature(function)
    *parameters, _ = signature.parameters.values()
    entries = []
    for options in (*STAGES, Prior):
        meanings = option_help(options)
        for field in dataclasses.fields(options):
            if field.name in Options.__annotations__:
                parameters.append(_keyword(field))
                entries.append(_entry(field, meanings.get(field.name, "")))
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    lines = (inspect.getdoc(function) or "").splitlines()
    function.__doc__ = "\n".join("\n".join(entries) if "**options:" in line else line for line in lines)
    return function


def _keyword(field: dataclasses.Field) -> inspect.Parameter:
    annotation = Options.__annotations__[field.name]
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation
    )


def _entry(field: dataclasses.Field, meaning: str) -> str:
    default = f" By default {field.default!r}." if field.default else ""
    return textwrap.fill(
        f"{field.name}: {meaning}{default}", 106, initial_indent=" " * 4, subsequent_indent=" " * 8
    )
