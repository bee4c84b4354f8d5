"""The results of many sites."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
from typing_extensions import TypeVar

from tmjax.cautions import Caution, plain_cautions
from tmjax.posterior.consensus import consensus_of, in_brackets
from tmjax.results import notebook
from tmjax.results.extendable import Extendable
from tmjax.results.fit import Fit
from tmjax.results.result import Result, allows_any_depth
from tmjax.results.site import Site

if TYPE_CHECKING:
    import xarray as xr

SiteResult = TypeVar("SiteResult", bound=Result, default=Fit, covariant=True)


class Fits(Mapping[str, SiteResult], Extendable):
    """What `fit` returns with `by`: a read-only mapping from each site's name to its `Fit`, or `Tally`.

    Args:
        fits: the results by site, such as some of another `Fits`.
        waiting: the runs of the sites that an interrupt left without draws. `extend` goes on with them too.

    Examples:
        >>> import jax, numpy as np, pandas as pd, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (80,))
        >>> table = pd.DataFrame(z, columns=list("ABCDE")).assign(site=np.repeat(["north", "south"], 40))
        >>> fits = tmjax.fit(table, by="site", margins="frechet", draws=1000)
        >>> list(fits), fits["south"].trees().tree[1]
        (['north', 'south'], 'A, B | C, D, E')
    """

    def __init__(self, fits: Mapping[str, SiteResult], *, waiting: Sequence[Site] = ()) -> None:
        self._fits, self._waiting = dict(fits), list(waiting)

    def _sites(self) -> list[Site]:
        sites = [site._replace(name=name) for name, fit in self.items() for site in fit._sites()]
        if not self._waiting:
            return sites
        # A site's stream is its place in the table.
        return sorted(
            sites + self._waiting, key=lambda site: site.outcome.state.stream if site.outcome else 0
        )

    def __getitem__(self, site: str) -> SiteResult:
        return self._fits[site]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def converged(self) -> bool:
        """Whether the chains of every site passed every check."""
        return not self._waiting and all(fit.converged for fit in self.values())

    @property
    def cautions(self) -> list[Caution]:
        """The sites' cautions, each once. One that not all sites have begins with the names of its sites."""
        sites: dict[Caution, list[str]] = {}
        for site, fit in self.items():
            for caution in fit.cautions:
                sites.setdefault(caution, []).append(site)
        late = ", ".join(str(site.name) for site in self._waiting)
        unbegun = Caution("interrupted", f"Sampling was interrupted before these sites began: {late}.")
        return [unbegun] * bool(self._waiting) + [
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
        from tmjax.results.storage import run_to_datatree, sites_to_datatree

        sites = {str(site.name): site for site in self._sites()}
        return sites_to_datatree(
            {
                name: self[name].to_datatree() if name in self else run_to_datatree(sites[name])
                for name in sites
            }
        )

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
