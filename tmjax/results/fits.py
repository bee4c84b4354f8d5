"""The fits of many sites."""

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from tmjax.errors import InputError
from tmjax.results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr


class Fits(Mapping[str, Fit]):
    """The result of `tmjax.fit` with `by`: a read-only mapping from each site's name to its `Fit`."""

    def __init__(self, fits: Mapping[str, Any]) -> None:
        self._fits = dict(fits)

    def __getitem__(self, site: str) -> Fit:
        return self._fits[site]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.values())

    @property
    def warnings(self) -> list[str]:
        """Each warning once, with the sites that it concerns unless it concerns them all."""
        sites: dict[str, list[str]] = {}
        for site, fit in self.items():
            for warning in fit.warnings:
                sites.setdefault(warning, []).append(site)
        return [
            text if len(names) == len(self) else f"{', '.join(names)}: {text}"
            for text, names in sites.items()
        ]

    def trees(self, top: int | None = 5) -> pd.DataFrame:
        return pd.concat({site: fit.trees(top) for site, fit in self.items()}, names=["site"])

    def summary(self) -> pd.DataFrame:
        return pd.concat({site: fit.summary() for site, fit in self.items()}, names=["site"])

    def to_dict(self) -> dict[str, Any]:
        sites = {site: fit.to_dict() for site, fit in self.items()}
        return {"converged": self.converged, "warnings": self.warnings, "sites": sites}

    def to_datatree(self) -> "xr.DataTree":
        """A group for each site, laid out as `Fit.to_datatree`."""
        from tmjax.results.storage import sites_to_datatree

        if not all(isinstance(fit, Fit) for fit in self.values()):
            raise InputError(
                "Tallies keep no draws to save. Use to_dict(), or tmjax.fit in place of tmjax.tally."
            )
        return sites_to_datatree(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        from tmjax.results.storage import write

        write(self.to_datatree(), path)

    def __repr__(self) -> str:
        return f"<Fits of {len(self)} sites, {sum(fit.converged for fit in self.values())} converged>"
