"""What a posterior is conditional on."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tmjax.data.record import Record
from tmjax.margins.margins import Margins
from tmjax.margins.resamples import ResampledMargins
from tmjax.model.families.family import Family
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.likelihood.pair_scores import PairScores, pair_scores


class Inputs(NamedTuple):
    """One site's data, its fitted margins, and the settings of the fit."""

    record: Record
    margins: Margins
    settings: Mapping[str, Any]

    @property
    def variables(self) -> list[str]:
        return self.margins.variables

    @property
    def dataset(self) -> Dataset:
        """The data exactly as the sampler's likelihood saw them."""
        z, thresholds = self.margins.z.to_numpy(), self.margins.thresholds
        return Dataset.under(
            self.settings["likelihood"], z, self.record.times, thresholds, self.record.block_rows
        )

    @property
    def threshold(self) -> float:
        """The one quantile below which the pairwise likelihood censors. Ties can raise it a little."""
        assert self.margins.thresholds is not None
        return float(np.exp(-1 / self.margins.thresholds.max()))

    def resamples(self, families: Sequence[Family]) -> Iterator[Dataset | PairScores]:
        """Yield each resample under its own margins, as the sampler's likelihood takes it."""
        margins, dataset = self.margins.sampled, self.dataset
        assert isinstance(margins, ResampledMargins)
        for number in range(len(margins)):
            (z, thresholds), weights = margins.on_frechet_scale(number), margins.resamples.weights(number)
            if families:
                yield pair_scores(z, self.threshold, families, weights)
            else:
                own = dataset._replace(z=z, thresholds=None if dataset.thresholds is None else thresholds)
                yield own.repeated(weights)
