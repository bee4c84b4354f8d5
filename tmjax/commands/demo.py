"""`tmjax demo`: the main job on simulated data, with no file and no network."""

from typing import TYPE_CHECKING, Annotated

import typer

from tmjax.commands.output import Json, Out, Overwrite, check_folder, deliver

if TYPE_CHECKING:
    import pandas as pd

VARIABLES = "CO", "NO", "NO2", "O3", "temperature", "wind"
LABELS, ALPHA0, WITHIN = (0, 0, 0, 1, 1, 2), 0.9, (0.4, 0.6, 0.9)
_YEARS = 15


def simulated_series(seed: int) -> "pd.DataFrame":
    """Simulate daily values with a known tree, an annual cycle, scattered gaps and one long outage."""
    import jax
    import numpy as np
    import pandas as pd

    from tmjax.base.host import float64_on_host
    from tmjax.model.simulate import nested_logistic

    days = pd.date_range("2005-01-01", f"{2004 + _YEARS}-12-31", name="date")
    random = np.random.default_rng(seed)
    with float64_on_host():
        key = jax.random.key(random.integers(2**31))
        z = np.asarray(nested_logistic(key, len(days), np.array(LABELS), ALPHA0, np.array(WITHIN) / ALPHA0))
    winter = np.cos(2 * np.pi * (days.day_of_year.to_numpy()[:, None] - 15) / 365.25)
    level, swing, scale = np.array([[1, 40, 45, 60, 15, 8], [0.3, 15, 8, -20, -8, 1], [0.2, 9, 6, 7, 2, 1.5]])
    values = level + swing * winter + scale * np.log(z)
    values[random.random(values.shape) < 0.02] = np.nan
    values[1000:1400, VARIABLES.index("NO2")] = np.nan
    return pd.DataFrame(values, days, VARIABLES)


def demo_command(
    seed: Annotated[int, typer.Option(min=0, help="The seed of the data and the sampler.")] = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Simulate daily series with a known tree, and find the tree again."""
    folder = check_folder(out, overwrite)
    from tmjax.base.cache import use_compilation_cache
    from tmjax.pipeline import run
    from tmjax.settings import read_settings

    use_compilation_cache()
    typer.echo(
        f"These data are simulated: {_YEARS} years of daily values with a season and gaps.\n"
        f"The true tree is CO, NO, NO2 | O3, temperature | wind, with α0 = {ALPHA0} "
        f"and α0·α_k = {WITHIN[0]} and {WITHIN[1]}.",
        err=json,
    )
    settings = read_settings("full", {"block": "month", "seed": seed, "draws": 1500})
    result = run(simulated_series(seed), settings, None, (), None, True, keep_draws=True, checkpoint=folder)
    deliver(result, folder, json)
