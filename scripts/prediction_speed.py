"""The benchmark's part that times predictions, from maxima and from a censored series."""

import jax
import numpy as np
import pandas as pd

import tmjax
from scripts.scoring import clock, verdict

SECONDS = 5
DAYS = pd.date_range("1980", "2019-12-31")
FITS = {"monthly maxima": {"block": "month"}, "censored days": {"likelihood": "censored"}}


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
