"""Read the option `family=`, record it in a fit's settings, and recognise the families again."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from tmjax.base.wording import IN_COMMAND, flag, listing
from tmjax.errors import InputError
from tmjax.model.families.family import Family
from tmjax.model.families.gaussian import Gaussian
from tmjax.model.families.logistic import Logistic

# The package offers `Family` from here, where it has its built-in members.
__all__ = ["Family", "describe_families", "families_of", "missing_families", "read_families"]

Family.logistic, Family.gaussian = Logistic(), Gaussian()
BUILT_IN = {family.name: family for family in (Family.logistic, Family.gaussian)}
# The columns that stand beside the families' own in `Fit.families`.
_TAKEN_NAMES = "auto", "group", "size", "probability", "lasts", "mc_error", "members"
# Families are checked and recognised at these α's and values, with the threshold at `_THRESHOLD`.
_ALPHAS, _VALUES, _THRESHOLD = np.array([0.3, 0.7, 0.95, 1.0]), np.array([[25.0], [400.0]]), 0.95


def read_families(option: Any) -> tuple[Family, ...]:
    """Turn "auto", a name, a `Family`, or a list of those into families. Names may share one string."""
    given = option.split(",") if isinstance(option, str) else option
    families: list[Family] = []
    for one in given if isinstance(given, list | tuple) and given else [given]:
        name = one.strip().lower() if isinstance(one, str) else None
        if name == "auto":
            families += BUILT_IN.values()
        elif name in BUILT_IN:
            families.append(BUILT_IN[name])
        elif isinstance(one, Family):
            families.append(_checked(one))
        elif isinstance(one, type) and issubclass(one, Family):
            raise InputError(f"{flag('family')} needs an instance of your class. Give {one.__name__}().")
        else:
            own = "" if IN_COMMAND.get() else ", a tmjax.Family"
            raise InputError(f"{flag('family')} is auto, logistic, gaussian{own} or a list, not {one!r}.")
    names = [family.name for family in families]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{flag('family')} has two families with the name {twice[0]}. Give each only once.")
    return tuple(families)


def describe_families(families: Sequence[Family]) -> dict[str, Any]:
    """Write the families as the plain values of a fit's settings."""
    return {
        "family": [family.name for family in families],
        "family_lasts": [bool(family.lasts) for family in families],
        "family_check": [_scores(family).ravel().tolist() for family in families],
    }


def missing_families(settings: Mapping[str, Any], own: Sequence[Family]) -> list[str]:
    """Name the user's families of a fit that are not among `own`. A saved file holds no code."""
    at_hand = {*BUILT_IN, *(family.name for family in own)}
    return [name for name in settings.get("family", ()) if name not in at_hand]


def families_of(settings: Mapping[str, Any], own: Sequence[Family]) -> tuple[Family, ...]:
    """Find a fit's families among the built-in ones and `own`, and refuse any that have changed."""
    if missing := missing_families(settings, own):
        raise InputError(
            f"This fit was made with a family of your own, {listing(missing)}, and a saved file holds no "
            f"code. Give it again with tmjax.load(..., family=...){' in Python' * IN_COMMAND.get()}."
        )
    at_hand = BUILT_IN | {family.name: family for family in own}
    families = tuple(at_hand[name] for name in settings.get("family", ()))
    for family, saved in zip(families, settings.get("family_check", ()), strict=True):
        if family.name not in BUILT_IN and not np.allclose(_scores(family).ravel(), saved, 1e-6, 1e-6):
            raise InputError(
                f"The family {family.name} gives other values than it did when this fit was made. Give it as "
                "it was then, or fit the data again."
            )
    return families


def _scores(family: Family) -> Float[np.ndarray, "2 ..."]:
    parameter = family.parameter(_ALPHAS, _THRESHOLD)
    conditional = family.log_conditional(np.array(-1 / np.log(_THRESHOLD)), _VALUES, parameter)
    return np.array([conditional, family.log_density(_VALUES, _VALUES[::-1], parameter)], float)


def _checked(family: Family) -> Family:
    """Hold a user's family to what all must have in common, since a slip there would bias every answer."""
    name, subject = getattr(family, "name", None), type(family).__name__
    if BUILT_IN.get(str(name)) is family:
        return family
    if not isinstance(name, str) or not name or name in (*BUILT_IN, *_TAKEN_NAMES):
        raise InputError(f"{subject} needs a name of its own, and has {name!r}. Set its attribute `name`.")
    if not isinstance(getattr(family, "lasts", None), bool):
        raise InputError(f"{subject} must say whether its dependence lasts. Set its attribute `lasts`.")
    scores, level = _scores(family), -1 / np.log(_THRESHOLD)
    if scores.shape != (2, len(_VALUES), len(_ALPHAS)) or not np.isfinite(scores).all():
        raise InputError(
            f"The log_conditional and log_density of {subject} must broadcast their arrays, and be finite."
        )
    if not np.allclose(scores[..., -1].T, np.log([_THRESHOLD, 1.0]), 0, 1e-6):
        raise InputError(f"At an α of 1, {subject} must be independence. Check its `parameter`.")

    # With w = F(given), C(u, u) is u less the integral of the conditional probability over w from u to 1.
    parameter = family.parameter(_ALPHAS, _THRESHOLD)
    points, weights = np.polynomial.legendre.leggauss(200)
    given = -1 / np.log1p(-(1 - _THRESHOLD) * (points[:, None] + 1) / 2)
    conditional = np.exp(family.log_conditional(np.array(level), given, parameter))
    both_below = _THRESHOLD - (1 - _THRESHOLD) / 2 * weights @ conditional
    if not np.allclose(both_below, _THRESHOLD**2**_ALPHAS, 0, 1e-5):
        raise InputError(
            f"The `parameter` and the `log_conditional` of {subject} do not give C(u, u) = u^(2^α). "
            "Check both."
        )
    # The density is the derivative of the conditional probability by F(z).
    sides = _VALUES * np.array([1 - 1e-4, 1 + 1e-4])[:, None, None]
    low, high = (np.exp(family.log_conditional(side, _VALUES[::-1], parameter)) for side in sides)
    if not np.allclose((high - low) / np.diff(np.exp(-1 / sides), axis=0)[0], np.exp(scores[1]), 1e-3, 1e-4):
        raise InputError(
            f"The `log_density` of {subject} is not that of its `log_conditional`. It must be the copula's, "
            "without the densities of the margins."
        )
    return family
