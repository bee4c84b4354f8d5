"""Make results, from a saved file or from the runs of their sites."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from tmjax.base.wording import flag, listing
from tmjax.errors import InputError
from tmjax.model.families.choice import Family, families_of, read_families
from tmjax.results.fit import Fit
from tmjax.results.fits import Fits
from tmjax.results.site import Site
from tmjax.results.tally import Tally
from tmjax.results.unfinished import NO_DRAWS, Unfinished

if TYPE_CHECKING:
    from tmjax.results.storage import Saved


# `Any` stands for the two rarer results, so that type checkers accept code that expects neither.
def load(
    path: str | os.PathLike[str], *, family: Family | Sequence[Family | str] | None = None
) -> Fit | Fits | Any:
    """Open a fit that this or an earlier release saved. Nothing in the file is run.

    Args:
        path: the file that `save` or `checkpoint=` wrote, or the folder of `tmjax fit --out`.
        family: the families of your own that the fit was made with, since a file holds no code. Without them
            it has its tables, but cannot predict or go on.

    Returns:
        The `Fit`, or `Fits` if the file has several sites. A saved tally gives a `Tally`, and a run that was
        stopped in its warm-up gives `Unfinished`, which can only be extended.

    Raises:
        InputError: if the file is not a fit, or does not match its checksum.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> fit = tmjax.fit(z, margins="frechet", draws=1000)
        >>> fit.save("fit.nc")
        >>> tmjax.load("fit.nc").trees().equals(fit.trees())
        True
    """
    from tmjax.results.storage import read

    saved, stamp = read(path)
    if family is not None:
        own = read_families(family)
        saved = (
            {name: _with(own, one) for name, one in saved.items()}
            if isinstance(saved, dict)
            else _with(own, saved)
        )
    result = _of_sites(saved) if isinstance(saved, dict) else _of_site(saved)
    result._stamps = frozenset({stamp})
    return result


def _with(families: tuple[Family, ...], saved: "Saved") -> Site:
    used = saved.settings.get("family", ())
    if idle := [family.name for family in families if family.name not in used]:
        had = f"Its families are {listing(used)}." if used else "It has no families."
        raise InputError(f"This fit was made without the family {idle[0]}. {had} Leave that out of family=.")
    assert isinstance(saved, Site)
    return saved._replace(families=families_of(saved.settings, families))


def load_draws(path: str | os.PathLike[str]) -> Fit | Fits:
    """Open a saved fit for a command that needs its draws."""
    result = load(path)
    if isinstance(result, Unfinished):
        raise InputError(f"{path}: {NO_DRAWS}")
    if any(isinstance(one, Tally) for one in (result.values() if isinstance(result, Fits) else [result])):
        raise InputError(
            f"{path} holds a tally, which keeps no draws. Fit the data without "
            f"{flag('tally', in_python='tmjax.tally')}."
        )
    return result


def result_of(sites: Sequence[Site]) -> Any:
    """Make the result of a run: a `Fit` or a `Tally`, or with `by` the `Fits` of those."""
    if sites[0].name is None:
        return _of_site(sites[0])
    return _of_sites({str(site.name): site for site in sites})


def _of_site(saved: "Saved") -> Any:
    if not isinstance(saved, Site):
        return Fit(*saved)
    outcome, context = saved.outcome, (saved.record, saved.margins, saved.settings, saved.run)
    if outcome is None or outcome.collected is None:
        return Unfinished([saved])
    kept: Any = outcome.sample if saved.keep_draws else outcome.collected
    result = (Fit if saved.keep_draws else Tally)(kept, *context, outcome=outcome)
    result._prior, result._families = saved.prior, saved.families
    return result


def _of_sites(saved: Mapping[str, "Saved"]) -> Fits | Unfinished:
    named = {name: one._replace(name=name) if isinstance(one, Site) else one for name, one in saved.items()}
    results = {name: _of_site(one) for name, one in named.items()}
    begun = {name: result for name, result in results.items() if not isinstance(result, Unfinished)}
    waiting = [site for name, result in results.items() if name not in begun for site in result._sites()]
    return Unfinished(waiting) if waiting and not begun else Fits(begun, waiting=waiting)
