"""From the flags of `tmjax predict` to a question that any fit can be asked."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from tmjax.base.validation import check_choice
from tmjax.errors import InputError
from tmjax.predict.air_quality_index import aqi
from tmjax.results.fit import Fit

_SHARED = {"date", "covariates", "margin_uncertainty", "seed"}
_OWN_FLAGS = {
    "exceeds": {"exceeds", "how", "given", "level", "draws"},
    "size": {"size"},
    "": {
        "columns",
        "combine",
        "aqi",
        "aqi_table",
        "periods",
        "probabilities",
        "level",
        "draws",
        "simulations",
    },
}
_COMBINATIONS = ("min", "mean", "max", "sum")
# A name may itself hold commas and equals signs; a value holds neither.
_PAIR = re.compile(r"(.+?)=([^=,]+)(?:,|$)")


class Question(NamedTuple):
    """`ask` gives a table with the `.attrs` of the prediction, and `title` a heading for it."""

    ask: Callable[[Fit], pd.DataFrame]
    title: Callable[[Fit], str]


def read_question(flags: dict[str, Any]) -> Question:
    kind = next((name for name in _OWN_FLAGS if name in flags), "")
    for name in sorted(flags.keys() - _SHARED - _OWN_FLAGS[kind]):
        problem = f"does not go with --{kind}" if kind else "needs --exceeds"
        raise InputError(f"--{name.replace('_', '-')} {problem}. Ask one question at a time.")
    for name in flags.keys() & {"exceeds", "given", "covariates"}:
        flags[name] = {
            key: _number(value, name) for key, value in _pairs(flags[name], name, "A=1,B=2").items()
        }
    for name in flags.keys() & {"periods", "probabilities"}:
        flags[name] = [_number(word, name) for word in flags[name].split(",")]
    if kind == "size":
        return Question(lambda fit: fit.predict(**flags), lambda fit: f"{flags['size']:,} draws")
    return _exceedance(flags.pop("exceeds"), flags) if kind else _return_levels(flags)


def split_names(text: str, known: Sequence[str]) -> list[str]:
    return [text] if text in known else list(dict.fromkeys(name.strip() for name in text.split(",")))


def _exceedance(levels: dict[str, float], options: dict[str, Any]) -> Question:
    def ask(fit: Fit) -> pd.DataFrame:
        result = fit.exceedance(levels, **options)
        table = pd.DataFrame([result.to_dict()])
        table.attrs = result.attrs
        return table

    def title(fit: Fit) -> str:
        def spell(levels: dict[str, float], word: str) -> str:
            return word.join(f"{k} {'<' if k in fit.record.minima else '>'} {x:g}" for k, x in levels.items())

        event = spell(levels, " or " if options.get("how") == "any" else " and ")
        condition = f", given {spell(options['given'], ' and ')}" if "given" in options else ""
        return f"The chance of {event}{condition}, with its {_percent(options)} credible interval"

    return Question(ask, title)


def _return_levels(options: dict[str, Any]) -> Question:
    columns, combine, index, table = (
        options.pop(x, None) for x in ("columns", "combine", "aqi", "aqi_table")
    )
    if combine is not None:
        check_choice(combine, "--combine", _COMBINATIONS)
    if (index is None) != (table is None):
        raise InputError("--aqi and --aqi-table (2024 or pre2024) go together. Give both or neither.")
    if index is not None and columns is not None:
        raise InputError("--aqi names its own variables. Leave out --columns.")
    scales = {} if index is None else _aqi_scales(index, table)

    def apply(draws: pd.DataFrame) -> pd.Series:
        if scales:
            draws = pd.DataFrame({name: scales[name](draws[name], undefined="clip") for name in draws})
        return draws.agg(combine or "max", axis=1)

    def levels_of(fit: Fit, label: str, group: list[str]) -> pd.DataFrame:
        low = [name for name in group if name in fit.record.minima]
        if not low or not (combine or scales):
            return fit.return_levels(apply if combine or scales else label, columns=group, **options)
        if scales or len(low) < len(group):
            raise InputError(
                f"{low[0]} was fitted by its minima, so it has no high levels. Leave it out, or give "
                "--combine only --columns of minima."
            )
        high = fit.return_levels(lambda draws: -apply(draws), columns=group, **options)
        return high.assign(level=-high.level, lower=-high.upper, upper=-high.lower)

    def ask(fit: Fit) -> pd.DataFrame:
        _check_units(fit, scales)
        names = list(scales) or (fit.variables if columns is None else split_names(columns, fit.variables))
        groups = {f"{combine} of {', '.join(names)}": names} if combine else {name: [name] for name in names}
        tables = {label: levels_of(fit, label, group) for label, group in groups.items()}
        joined = pd.concat(tables, names=["of"]).reset_index("of").reset_index(drop=True)
        joined.attrs = {k: x for k, x in next(iter(tables.values())).attrs.items() if k != "simulation_error"}
        return joined

    def title(fit: Fit) -> str:
        ozone = any(scale.keywords["pollutant"].upper() == "O3" for scale in scales.values())
        what = f" of the AQI ({table} table{'; that of O3 stops at 300' * ozone})" if scales else ""
        low = [] if scales else [name for name in fit.record.minima if name in fit.variables]
        direction = f" (low levels for {', '.join(low)})" if low else ""
        return f"Return levels{what}{direction}, with {_percent(options)} credible bands"

    return Question(ask, title)


def _aqi_scales(text: str, table: str) -> dict[str, partial]:
    scales = {}
    for name, description in _pairs(text, "aqi", "ozone=O3:ppm:8h,co=CO:ppm:8h").items():
        if len(words := description.split(":")) != 3:
            raise InputError(
                f"--aqi needs pollutant:units:averaging, such as O3:ppm:8h, not {description!r}."
            )
        scales[name] = partial(aqi, pollutant=words[0], units=words[1], averaging=words[2], table=table)
        if scales[name](0, undefined="nan") != 0:
            raise InputError(
                f"{description} has an index only at high values, so it has no return levels. "
                "Fit 8-hour O3 and 1-hour SO2."
            )
    return scales


def _check_units(fit: Fit, scales: dict[str, partial]) -> None:
    """Where the data said what they measure. EPA's files say the averaging time too."""
    for name in scales.keys() & fit.record.units.keys():
        stated, units, hours = fit.record.units[name], *map(scales[name].keywords.get, ("units", "averaging"))
        average = "daily mean" if hours == "24h" else f"of {str(hours)[:-1]}-hour"
        other_time = ", daily " in stated and average not in stated
        other_unit = re.match(r"pp[mb]|[mµμu]g", stated.lower()) and not stated.lower().startswith(str(units))
        if other_time or (units in ("ppm", "ppb") and other_unit):
            raise InputError(
                f"--aqi takes {name} as {units} over {hours}, but it was fitted in {stated}. "
                "Correct --aqi, or fit again with --epa-duration aqi."
            )


def _pairs(text: str, name: str, example: str) -> dict[str, str]:
    pairs = [(key.strip(), value.strip()) for key, value in _PAIR.findall(text)]
    if not pairs or _PAIR.sub("", text).strip() or len(dict(pairs)) < len(pairs):
        raise InputError(f"--{name} must name each variable once, as in {example}, not {text!r}.")
    return dict(pairs)


def _number(word: str, name: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(f"--{name} holds {word!r} where a number such as 1.5 belongs.") from None


def _percent(options: dict[str, Any]) -> str:
    return f"{100 * options.get('level', 0.95):g}%"
