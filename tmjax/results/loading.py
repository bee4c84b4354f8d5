"""Open a saved fit."""

import os

from tmjax.results.fit import Fit
from tmjax.results.fits import Fits
from tmjax.results.storage import SavedFit, read


def load(path: str | os.PathLike[str]) -> Fit | Fits:
    """Open a fit that this or an earlier release saved. Nothing in the file is run.

    Args:
        path: the file that `save` wrote, or the folder of `tmjax fit --out`.

    Returns:
        The `Fit`, or `Fits` if the file has several sites.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> fit = tmjax.fit(z, margins="frechet", draws=1000)
        >>> fit.save("fit.nc")
        >>> tmjax.load("fit.nc").trees().equals(fit.trees())
        True
    """
    saved = read(path)
    if isinstance(saved, SavedFit):
        return Fit(*saved)
    return Fits({site: Fit(*parts) for site, parts in saved.items()})
