"""The results of many sites."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
from typing_extensions import TypeVar

from tmjax.cautions import Caution, plain_cautions
from tmjax.errors import InputError
from tmjax.posterior.consensus import consensus_of, in_brackets
from tmjax.results import notebook
from tmjax.results.fit import Fit
from tmjax.results.result import Result, allows_any_depth

if TYPE_CHECKING:
    import xarray as xr

SiteResult = TypeVar("SiteResult", bound=Result, default=Fit, covariant=True)


class Fits(Mapping[str, SiteResult]):
    """What `fit` returns with `by`: a read-only mapping from each site's name to its `Fit`, or `Tally`.

    Args:
        fits: the results by site, such as some of another `Fits`.

    Examples:
        >>> import jax, numpy as np, pandas as pd, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (80,))
        >>> table = pd.DataFrame(z, columns=list("ABCDE")).assign(site=np.repeat(["north", "south"], 40))
        >>> fits = tmjax.fit(table, by="site", margins="frechet", draws=1000)
        >>> list(fits), fits["south"].trees().tree[1]
        (['north', 'south'], 'A, B | C, D, E')
    """

    def __init__(self, fits: Mapping[str, SiteResult]) -> None:
        self._fits = dict(fits)

    def __getitem__(self, site: str) -> SiteResult:
        return self._fits[site]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def converged(self) -> bool:
        """Whether the chains of every site passed every check."""
        return all(fit.converged for fit in self.values())

    @property
    def cautions(self) -> list[Caution]:
        """The sites' cautions, each once. One that not all sites have begins with the names of its sites."""
        sites: dict[Caution, list[str]] = {}
        for site, fit in self.items():
            for caution in fit.cautions:
                sites.setdefault(caution, []).append(site)
        return [
            caution if len(names) == len(self) else replace(caution, text=f"{', '.join(names)}: {caution}")
            for caution, names in sites.items()
        ]

    @property
    def warnings(self) -> list[str]:
        """The sentences of `cautions`."""
        return [caution.text for caution in self.cautions]

    def trees(self, top: int | None = 5) -> pd.DataFrame:
        """The most probable trees of each site.

        Args:
            top: how many of each; None for all.

        Returns:
            The sites' own tables, indexed by site and rank.
        """
        return pd.concat({site: fit.trees(top) for site, fit in self.items()}, names=["site"])

    def summary(self) -> pd.DataFrame:
        """The strength of dependence at each site, averaged over trees.

        Returns:
            The sites' own tables, indexed by site and parameter.
        """
        return pd.concat({site: fit.summary() for site, fit in self.items()}, names=["site"])

    def to_dict(self) -> dict[str, Any]:
        """Summarise all sites in plain values.

        Returns:
            `converged`, `warnings`, `cautions`, and under `sites` each one's own `to_dict()`.
        """
        return {
            "converged": self.converged,
            "warnings": self.warnings,
            "cautions": plain_cautions(self.cautions),
            "sites": {site: fit.to_dict() for site, fit in self.items()},
        }

    def to_datatree(self) -> "xr.DataTree":
        """Convert all sites for xarray.

        Returns:
            The groups `site_0`, `site_1` and so on, each laid out as `Fit.to_datatree`.
        """
        from tmjax.results.storage import sites_to_datatree

        trees = {site: fit.to_datatree() for site, fit in self.items() if isinstance(fit, Fit)}
        if len(trees) < len(self):
            raise InputError(
                "Tallies keep no draws to save. Use to_dict(), or tmjax.fit in place of tmjax.tally."
            )
        return sites_to_datatree(trees)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all sites as one netCDF file, which `tmjax.load` opens.

        Args:
            path: the file. One that is there already is replaced only once the new one is complete.
        """
        from tmjax.results.storage import write

        write(self.to_datatree(), path)

    def _extent(self) -> str:
        return f"Fits of {len(self)} sites, {sum(fit.converged for fit in self.values())} converged"

    def __repr__(self) -> str:
        return f"<{self._extent()}>"

    def _repr_html_(self) -> str:
        best = self.trees(1).droplevel("rank")[["tree", "probability"]]
        caption = "The most probable tree of each site; bars separate clusters"
        if any(map(allows_any_depth, self.values())):
            best = best[[]].assign(tree=[in_brackets(consensus_of(fit)) for fit in self.values()])
            caption = "The consensus tree of each site; bars separate its widest groups"
        best["converged"] = ["yes" if fit.converged else "NO" for fit in self.values()]
        return notebook.summary_html(f"{self._extent()}.", self.warnings, {caption: best})
