"""One site's run with its data and settings, which is all that is needed to save it or to carry it on."""

from typing import Any, NamedTuple

from tmjax.data.record import Record
from tmjax.margins.margins import Margins
from tmjax.mcmc.run.outcome import Run
from tmjax.model.families.family import Family
from tmjax.model.priors import Prior


class Site(NamedTuple):
    """The first four are as in `Fit`. A fit without `by` is one site.

    Attributes:
        outcome: the sampler's state and its draws or counts; None before the sampler is first called.
        keep_draws: False for a tally.
        name: its key in `Fits`; None for a result that stands alone.
        prior: the one that it was sampled with; None once it has been saved, since a file holds no code.
        families: likewise those that it was sampled with.
    """

    record: Record
    margins: Margins
    settings: dict[str, Any]
    run: dict[str, Any]
    outcome: Run | None
    keep_draws: bool
    name: str | None = None
    prior: Prior | None = None
    families: tuple[Family, ...] = ()
