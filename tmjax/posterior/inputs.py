"""What a posterior is conditional on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from tmjax.data.record import Record
from tmjax.margins.margins import Margins
from tmjax.model.likelihood.observations import Dataset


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
