"""A run that was saved before its first draw."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from tmjax.base.wording import EXTEND
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.results.extendable import Extendable
from tmjax.results.site import Site

if TYPE_CHECKING:
    import xarray as xr

NO_DRAWS = f"This run was saved during its warm-up, and has no draws yet. Go on with {EXTEND}."


class _NoDrawsError(InputError, AttributeError):
    """It is an AttributeError too, so that `hasattr` and notebooks work as usual."""


class Unfinished(Extendable):
    """What `tmjax.load` returns for a run that stopped in its warm-up. `extend` makes a fit or tally of it.

    Attributes:
        converged: False.
        cautions: one, which says that there are no draws. `warnings` has its sentence.
        run: as in `Fit`, with 0 `draws`.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> tmjax.fit(z, margins="frechet", draws=1000).save("fit.nc")
        >>> saved = tmjax.load("fit.nc")
        >>> fit = saved.extend() if isinstance(saved, tmjax.Unfinished) else saved
        >>> fit.run["draws"]
        1000
    """

    def __init__(self, sites: Sequence[Site]) -> None:
        self._waiting, self.run, self.settings = list(sites), sites[0].run, sites[0].settings
        self.converged, self.cautions, self.warnings = False, [Caution("interrupted", NO_DRAWS)], [NO_DRAWS]

    def _sites(self) -> list[Site]:
        return self._waiting

    def to_datatree(self) -> "xr.DataTree":
        """Convert the run for xarray.

        Returns:
            The groups that `save` writes.
        """
        from tmjax.results.storage import runs_to_datatree

        return runs_to_datatree(self._waiting)

    def __getattr__(self, name: str) -> Any:
        raise _NoDrawsError(NO_DRAWS)

    def __getitem__(self, site: str) -> Any:
        raise InputError(NO_DRAWS)

    def __repr__(self) -> str:
        return "<Unfinished run with no draws yet; extend() goes on>"
