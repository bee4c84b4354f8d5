"""What every result can do, even one that has no draws yet: be saved, and go on sampling."""

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

from tmjax.base.files import Stamp, stamp_of, write_bytes
from tmjax.errors import InputError
from tmjax.model.priors import Prior
from tmjax.results.site import Site

if TYPE_CHECKING:
    import xarray as xr


class Extendable(ABC):
    """The base of `Fit`, `Tally`, `Fits` and `Unfinished`."""

    # The files that hold this very result, and that a longer run of it may therefore replace.
    _stamps: frozenset[Stamp] = frozenset()

    @abstractmethod
    def _sites(self) -> list[Site]:
        """Return the run of each site, in the order in which they were first sampled."""

    @abstractmethod
    def to_datatree(self) -> "xr.DataTree": ...

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result and the state of its run as netCDF, which `tmjax.load` and ArviZ open.

        Args:
            path: the file. One that is there already is replaced only once the new one is complete.

        Raises:
            InputError: if it cannot be written, as on a full disk. No part of a file is left.
        """
        from tmjax.results.netcdf import encoded

        content = encoded(self.to_datatree())
        try:
            write_bytes(path, content)
        except OSError as error:
            raise InputError(
                f"Could not write {path}: {error.strerror or error}. Save to another place."
            ) from None
        self._stamps |= {stamp_of(content)}

    def extend(
        self,
        draws: int | None = None,
        *,
        max_draws: int | None = None,
        moves: Any = (),
        prior: Prior | None = None,
        engine: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Go on sampling from where the run stopped, with exactly the draws that an unbroken run makes.

        Args:
            draws: how many to add to each chain. By default a run that was cut short goes to the length that
                was asked for, and any other until the chains agree.
            max_draws: the length of a chain at which to give up; by default 100 times a new run's cap.
            moves: those of your own that the fit was made with, since a saved file holds no code.
            prior: likewise the fit's prior, if it was loaded from a file and has a `log_factor`.
            engine: "serial" or "batched", to go on with another than before. The posterior is the same.
            checkpoint: a file to save to as the run goes and at its end. It may be the one that this result
                came from, which is otherwise left as it is.
            checkpoint_every: the least seconds between two saves; by default 60.
            progress: show progress bars; by default in a terminal or notebook.

        Returns:
            A new result with all the draws, old and new. This one is unchanged.

        Raises:
            InputError: if a move or a prior is missing, or the fit does not hold the state of its run.

        Examples:
            >>> import jax, tmjax
            >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
            >>> fit = tmjax.fit(z, margins="frechet", draws=1000, checkpoint="first.nc")
            >>> tmjax.load("first.nc").extend(draws=2000).run["draws"]
            3000
        """
        from tmjax.api import extended

        return extended(self, draws, max_draws, moves, prior, engine, checkpoint, checkpoint_every, progress)
