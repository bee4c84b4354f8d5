"""The bounds that a user states for the variables, and the warning where one at zero seems to be missing."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tmjax.base.wording import flag, listing, require_known
from tmjax.cautions import Caution, warn
from tmjax.errors import InputError
from tmjax.posterior.inputs import Inputs
from tmjax.predict.event import read_levels


def read_bounds(lower: Any, upper: Any, inputs: Inputs) -> list[tuple[float, float]]:
    """Return each variable's two bounds. Each option is a number for all variables, or one by name."""
    ends = []
    for option, given, sign in (("lower_bound", lower, -1), ("upper_bound", upper, 1)):
        if isinstance(given, Real):
            given = dict.fromkeys(inputs.variables, given)
        bounds = {} if given is None else read_levels(given, flag(option))
        require_known(bounds, inputs.variables, option, "variable")
        for name, bound in bounds.items():
            farthest = sign * (sign * inputs.record.values[name]).max()
            if sign * farthest > sign * bound:
                raise InputError(
                    f"{name} reaches {farthest:g} in the data, beyond its {flag(option)} of {bound:g}. "
                    f"Give one that holds, as in {flag(option, {name: float(farthest)})}."
                )
        ends.append([bounds.get(name, sign * np.inf) for name in inputs.variables])
    return list(zip(*ends, strict=True))


def warn_of_signs(predicted: Mapping[str, Any] | pd.DataFrame, inputs: Inputs) -> None:
    """Warn of predicted values, by variable, that lie on a side of zero on which the data never do."""
    record = inputs.record
    data = record.values if record.series is None else record.series
    for option, side, sign in (("lower_bound", "below", -1), ("upper_bound", "above", 1)):
        farthest = {name: sign * np.max(sign * np.asarray(values)) for name, values in predicted.items()}
        crossing = [
            name for name, x in farthest.items() if sign * x > 0 and not (sign * data[name] > 0).any()
        ]
        if crossing:
            text = (
                f"The prediction goes {side} zero, where the data never do, for "
                f"{listing((f'{name} (to {farthest[name]:.3g})' for name in crossing), 6)}. A fitted law "
                f"knows of no bound. If there is one, give {flag(option, 0)}, or a bound by variable."
            )
            warn(Caution("crosses_zero", text, crossing))
