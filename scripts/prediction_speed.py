"""The benchmark's parts that time predictions, from maxima and from a censored series."""

from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
import pandas as pd

import tmjax
from scripts.real_data import real_file
from scripts.scoring import clock, verdict

SECONDS, SECONDS_FOR_MANY_DRAWS = 5, 30
DAYS = pd.date_range("1980", "2019-12-31")
FITS = {"monthly maxima": {"block": "month"}, "censored days": {"likelihood": "censored"}}
DANUBE: dict[str, dict[str, Any]] = {
    "yearly maxima": {"block": "year"},
    "events, with families": {"family": "auto", "threshold": 0.8, "bootstrap": 60},
}


def prediction_speed(size: int) -> None:
    labels = np.arange(size) // 3
    law = tmjax.NestedLogistic(labels, 0.8, np.linspace(0.4, 0.8, labels.max() + 1))
    days = pd.DataFrame(np.log(law.sample(jax.random.key(0), (len(DAYS),))), DAYS).add_prefix("v")
    for kind, options in FITS.items():
        fit = tmjax.fit(days, draws=500, chains=2, rungs=1, **options)  # type: ignore[call-overload]
        once = clock(fit.summary)[1]
        print(f"D={size}, {kind}: the margins' posterior takes {once:.1f} s, once, with compilation")
        _time_questions(fit)


def _time_questions(fit: tmjax.Fit) -> None:
    def total(draws: pd.DataFrame) -> pd.Series:
        return draws.sum(axis=1)

    questions = {
        "1,000 draws": fit.predict,
        "all variables exceed": lambda: fit.exceedance(dict.fromkeys(fit.variables, 6.0)),
        "levels of one variable": lambda: fit.return_levels("v0"),
        "levels of the sum": lambda: fit.return_levels(total, periods=[100, 1000]),
    }
    for name, ask in questions.items():
        seconds = clock(ask)[1]
        print(f"  {name}: {seconds:.1f} s{verdict(seconds, SECONDS)}")


def risk_speed(size: int) -> None:
    """Time conditional draws and an event set for the Danube's gauges, of which there are `size`."""
    for kind, options in DANUBE.items():
        fit = tmjax.fit(real_file("danube_declustered.csv"), depth="any", **options)
        assert len(fit.variables) == size
        print(f"Danube, {kind}:")
        _time_risk_questions(fit)


def _time_risk_questions(fit: tmjax.Fit) -> None:
    fit.summary()
    questions = {"an event set of 10,000 years": partial(fit.event_set, 10_000)}
    for names, period in product((["st05"], ["st05", "st23", "st30"]), (2, 10_000)):
        given = tmjax.Event(periods=dict.fromkeys(names, period))
        name = f"10,000 draws given that {len(names)} pass their {period:,}-year levels"
        questions[name] = partial(fit.predict, 10_000, given=given, per="year")
    questions["10,000 draws at a value of st05"] = partial(fit.predict, 10_000, at={"st05": 1800})
    for name, ask in questions.items():
        seconds = clock(ask)[1]
        print(f"  {name}: {seconds:.1f} s{verdict(seconds, SECONDS_FOR_MANY_DRAWS)}")
