"""Reading the flags of `tmjax predict` as a question that any fit can be asked."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from tmjax.base.validation import check_choice
from tmjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from tmjax.results.fit import Fit

LEVELS = "A=1,B=2"
# Every question takes the shared flags. The others are listed under the flag that asks their question.
# Return levels need no flag to ask for them, so their key is empty.
_SHARED = {"per", "date", "covariates", "margin_uncertainty", "lower_bound", "upper_bound", "seed"}
_CONDITION = {"given", "given_periods"}
_OWN_FLAGS = {
    "years": {"years", "draw"},
    "isoline": {"isoline", "period", "how", "figure", "level", "draws"},
    "size": {"size", "at", *_CONDITION},
    "exceeds": {"exceeds", "periods", "how", "at_least", "below", "level", "draws", *_CONDITION},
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
_OF_ONE_TABLE = {"simulation_error", "median"}
_COMBINATIONS = ("min", "mean", "max", "sum")
# A name may itself hold commas and equals signs; a value holds neither.
_PAIR = re.compile(r"(.+?)=([^=,]+)(?:,|$)")


class Question(NamedTuple):
    """A prediction that any fit can be asked for: `ask` gives its table, and `title` a heading for that."""

    ask: Callable[["Fit"], "pd.DataFrame"]
    title: Callable[["Fit"], str]


def read_question(flags: dict[str, Any]) -> Question:
    """Read the flags that were given. Those that may be repeated are lists."""
    # Periods by variable are levels to exceed, and plain periods ask for return levels.
    of_an_event = "below" in flags or any("=" in text for text in flags.get("periods", []))
    kind = next((name for name in _OWN_FLAGS if name in flags), "exceeds" if of_an_event else "")
    for name in sorted(flags.keys() - _SHARED - _OWN_FLAGS[kind]):
        owners = " or ".join(f"--{owner}" for owner in reversed(_OWN_FLAGS) if name in _OWN_FLAGS[owner])
        problem = f"does not go with --{kind}" if kind else f"needs {owners}"
        raise InputError(f"{_spelt(name)} {problem}. Ask one question at a time.")
    for name in flags.keys() & {"at", "covariates", *_CONDITION}:
        flags[name] = _levels(flags[name], name)
    for name in flags.keys() & {"lower_bound", "upper_bound"}:
        flags[name] = _levels(flags[name], name) if "=" in flags[name] else _number(flags[name], name)
    if flags.get("per", "")[:1].isdigit():
        flags["per"] = _number(flags["per"], "per")
    if flags.keys() & _CONDITION:
        from tmjax.predict.event import Event

        flags["given"] = Event(flags.get("given"), periods=flags.pop("given_periods", None))
    readers = {"years": _event_set, "isoline": _isoline, "size": _draws, "exceeds": _exceedance}
    return readers.get(kind, _return_levels)(flags)


def split_names(text: str, known: Sequence[str]) -> list[str]:
    """Split a list at its commas, unless the whole text is one known name."""
    return [text] if text in known else list(dict.fromkeys(name.strip() for name in text.split(",")))


def _event_set(options: dict[str, Any]) -> Question:
    return Question(lambda fit: fit.event_set(**options), lambda fit: f"{options['years']:,} simulated years")


def _draws(options: dict[str, Any]) -> Question:
    def title(fit: "Fit") -> str:
        known = [options["given"].describe(fit.record.minima)] if "given" in options else []
        known += [f"{name} = {value:g}" for name, value in options.get("at", {}).items()]
        return f"{options['size']:,} draws{', given ' * bool(known)}{' and '.join(known)}"

    return Question(lambda fit: fit.predict(**options), title)


def _isoline(options: dict[str, Any]) -> Question:
    names = split_names(options.pop("isoline"), [])
    options.pop("figure", None)
    word = " or " if options.get("how") in ("any", "or") else " and "
    period = options.setdefault("period", 100)
    title = f"The isoline of {word.join(names)} for period {period:g}, with its {_percent(options)} band"
    return Question(lambda fit: fit.isoline(names, **options), lambda fit: title)


def _exceedance(options: dict[str, Any]) -> Question:
    from tmjax.predict.event import Event, read_events

    # A flag that is given once holds for all the sets of another that is repeated.
    levels, periods, below = (
        sets
        if len(sets := [_levels(text, name) for text in options.pop(name, [])]) > 1
        else next(iter(sets), None)
        for name in ("exceeds", "periods", "below")
    )
    asked = read_events(levels, periods, options.pop("how", "all"), options.pop("at_least", None), below)

    def ask(fit: "Fit") -> "pd.DataFrame":
        return (
            fit.exceedance(asked, **options).as_table()
            if isinstance(asked, Event)
            else fit.exceedance(list(asked), **options)
        )

    def title(fit: "Fit") -> str:
        words = asked.describe(fit.record.minima) if isinstance(asked, Event) else "each event"
        condition = f", given {options['given'].describe(fit.record.minima)}" if "given" in options else ""
        return f"The probability of {words}{condition}, with its {_percent(options)} credible interval"

    return Question(ask, title)


def _return_levels(options: dict[str, Any]) -> Question:
    import pandas as pd

    for name in options.keys() & {"periods", "probabilities"}:
        words = ",".join(options[name]) if name == "periods" else options[name]
        options[name] = [_number(word, name) for word in words.split(",")]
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

    def levels_of(fit: "Fit", label: str, group: list[str]) -> pd.DataFrame:
        low = [name for name in group if name in fit.record.minima]
        if not low or not (combine or scales):
            return fit.return_levels(apply if combine or scales else label, columns=group, **options)
        if scales or len(low) < len(group):
            raise InputError(
                f"{low[0]} was fitted by its minima, so it has no high levels. Leave it out, or give "
                "--combine only --columns of minima."
            )
        high = fit.return_levels(lambda draws: -apply(draws), columns=group, **options)
        high.attrs["median"] = [-level for level in high.attrs["median"]]
        return high.assign(level=-high.level, lower=-high.upper, upper=-high.lower)

    def ask(fit: "Fit") -> pd.DataFrame:
        _check_units(fit, scales)
        names = list(scales) or (fit.variables if columns is None else split_names(columns, fit.variables))
        groups = {f"{combine} of {', '.join(names)}": names} if combine else {name: [name] for name in names}
        tables = {label: levels_of(fit, label, group) for label, group in groups.items()}
        joined = pd.concat(tables, names=["of"]).reset_index("of").reset_index(drop=True)
        joined.attrs = {k: x for k, x in next(iter(tables.values())).attrs.items() if k not in _OF_ONE_TABLE}
        joined["median"] = [level for table in tables.values() for level in table.attrs["median"]]
        return joined

    def title(fit: "Fit") -> str:
        ozone = any(scale.keywords["pollutant"].upper() == "O3" for scale in scales.values())
        what = f" of the AQI ({table} table{'; that of O3 stops at 300' * ozone})" if scales else ""
        low = [] if scales else [name for name in fit.record.minima if name in fit.variables]
        direction = f" (low levels for {', '.join(low)})" if low else ""
        return f"Return levels{what}{direction}, with {_percent(options)} credible bands"

    return Question(ask, title)


def _aqi_scales(text: str, table: str) -> dict[str, partial]:
    """Return, for each variable that --aqi names, the function from its concentrations to its index."""
    from tmjax.predict.air_quality_index import aqi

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


def _check_units(fit: "Fit", scales: dict[str, partial]) -> None:
    """Refuse an --aqi that contradicts the unit or the averaging time that the data stated."""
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


def _spelt(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _levels(text: str, name: str) -> dict[str, float]:
    return {key: _number(value, name) for key, value in _pairs(text, name, LEVELS).items()}


def _pairs(text: str, name: str, example: str) -> dict[str, str]:
    pairs = [(key.strip(), value.strip()) for key, value in _PAIR.findall(text)]
    if not pairs or _PAIR.sub("", text).strip() or len(dict(pairs)) < len(pairs):
        raise InputError(f"{_spelt(name)} must name each variable once, as in {example}, not {text!r}.")
    return dict(pairs)


def _number(word: str, name: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(f"{_spelt(name)} holds {word!r} where a number such as 1.5 belongs.") from None


def _percent(options: dict[str, Any]) -> str:
    return f"{100 * options.get('level', 0.95):g}%"
