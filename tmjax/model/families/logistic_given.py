"""The nested logistic law given the values of some variables: their density, and draws of the others.

Each node has a random rate Λ. Given its parent's rate, it is positive stable, with E exp(-tΛ) =
exp(-t^r Λ_parent), where r is the ratio of their α's. Given the rate above it, a variable has the
distribution function exp(-Λ z^(-1/α)).

So the density of the known values below a node is exp(-Λt) times a polynomial in Λt, for some t. Averaging
over Λ gives the same form in the parent's rate, which is how the likelihood is built. Going down again, each
rate has a known law: a stable variable that is tilted by exp(-Λt), plus a gamma variable. All coefficients
are positive and kept as logs, and nothing depends on how rare the values are.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tmjax.model.families.family import Points
from tmjax.model.families.rejection import first_accepted
from tmjax.model.stable import StableNodes, scaled_log_stable
from tmjax.model.trees import Node

ByPoint = Float[np.ndarray, " points"]


class _Density(NamedTuple):
    """The density of known values of log z, as the function exp(-Λt) Σ_k c_k (Λt)^k of a rate Λ."""

    log_t: ByPoint
    log_c: Float[np.ndarray, "powers points"]

    def log_terms(self, log_factor: ByPoint) -> Float[np.ndarray, "powers points"]:
        """Return the logs of c_k times the k-th power of a factor."""
        return self.log_c + np.arange(len(self.log_c))[:, None] * log_factor


class _Evidence(NamedTuple):
    """What the values below a node say of its `own` rate and its `parent`'s. `links` joins their powers."""

    own: _Density
    parent: _Density
    links: Float[np.ndarray, "powers powers"]


def log_copula_density(tree: Node, z: Points) -> ByPoint:
    """Compute `Family.log_density_at`."""
    log_z = np.log(z)
    density = _gather(tree, 1.0, log_z, {})
    assert density is not None
    joint = np.logaddexp.reduce(density.log_terms(density.log_t)) - np.exp(density.log_t)
    return joint + np.nansum(1 / z[tree.members] + log_z[tree.members], axis=0)


def simulate_at(tree: Node, z: Points, generator: np.random.Generator) -> Points:
    """Compute `Family.simulate_at`."""
    z, points = z.copy(), z.shape[1]
    evidence: dict[Node, _Evidence] = {}
    _gather(tree, 1.0, np.log(z), evidence)

    def descend(node: Node, parent_alpha: float, log_rate: ByPoint) -> None:
        if not np.isnan(z[node.members, 0]).any():
            return
        if not node.children:
            z[node.members] = np.exp(parent_alpha * (log_rate + generator.gumbel(size=points)))
            return
        ratio = node.parameter / parent_alpha
        if node in evidence:
            log_rate = _log_rate_given(evidence[node], ratio, log_rate, generator)
        else:
            log_rate = _log_stable(ratio, log_rate, generator)
        for child in node.children:
            descend(child, node.parameter, log_rate)

    descend(tree, 1.0, np.zeros(points))
    return z


def _gather(node: Node, parent_alpha: float, log_z: Points, found: dict[Node, _Evidence]) -> _Density | None:
    """Return the density of the known values below a node in its parent's rate, and fill in `found`."""
    if np.isnan(log_z[node.members, 0]).all():
        return None
    if not node.children:
        log_t = -log_z[node.members[0]] / parent_alpha
        return _Density(log_t, np.array([[-np.inf], [-np.log(parent_alpha)]]) + np.zeros_like(log_t))
    below = (_gather(child, node.parameter, log_z, found) for child in node.children)
    children = [density for density in below if density is not None]
    log_t = np.logaddexp.reduce([child.log_t for child in children])
    own = _Density(log_t, reduce(_log_product, (child.log_terms(child.log_t - log_t) for child in children)))
    ratio = node.parameter / parent_alpha
    links = _log_links(len(own.log_c), ratio)
    parent = _Density(ratio * log_t, np.logaddexp.reduce(own.log_c[:, None] + links[..., None]))
    found[node] = _Evidence(own, parent, links)
    return parent


def _log_product(
    first: Float[np.ndarray, "m points"], second: Float[np.ndarray, "n points"]
) -> Float[np.ndarray, "m+n-1 points"]:
    """Multiply two polynomials, given the logs of their coefficients."""
    product = np.full((len(first) + len(second) - 1, first.shape[1]), -np.inf)
    for power, coefficient in enumerate(second):
        part = slice(power, power + len(first))
        product[part] = np.logaddexp(product[part], first + coefficient)
    return product


def _log_links(size: int, ratio: float) -> Float[np.ndarray, "{size} {size}"]:
    """Return log C, where E (Λt)^n exp(-Λt) = exp(-λ) Σ_k C[n, k] λ^k, and λ = t^r Λ_parent."""
    links = np.zeros((size, size))
    links[0, 0] = 1
    for n in range(size - 1):
        links[n + 1] = np.maximum(n - ratio * np.arange(size), 0) * links[n]
        links[n + 1, 1:] += ratio * links[n, :-1]
    with np.errstate(divide="ignore"):
        return np.log(links)


def _log_rate_given(
    evidence: _Evidence, ratio: float, log_parent_rate: ByPoint, generator: np.random.Generator
) -> ByPoint:
    """Draw a node's rate, given its parent's and the values below it."""

    def pick(log_weights: Float[np.ndarray, "powers points"]) -> Int[np.ndarray, " points"]:
        return np.argmax(log_weights + generator.gumbel(size=log_weights.shape), axis=0)

    log_mass = log_parent_rate + evidence.parent.log_t
    k = pick(evidence.parent.log_terms(log_mass))
    shape = pick(evidence.own.log_c + evidence.links[:, k]) - ratio * k
    # A gamma variable of small shape would round to 0, so it is written as a product.
    with np.errstate(divide="ignore"):
        log_gamma = np.log(generator.gamma(shape + 1)) - generator.standard_exponential(len(k)) / shape
    return np.logaddexp(_log_tilted_stable(ratio, log_mass, generator), log_gamma) - evidence.own.log_t


def _log_stable(ratio: float, log_mass: ByPoint, generator: np.random.Generator) -> ByPoint:
    """Draw the log of a variable X with E exp(-tX) = exp(-mass · t^ratio)."""
    shape = len(log_mass), 1
    nodes = StableNodes(np.array([ratio]), generator.random(shape), np.exp(-generator.gumbel(size=shape)))
    return (log_mass + np.asarray(scaled_log_stable(nodes))[:, 0]) / ratio


def _log_tilted_stable(ratio: float, log_mass: ByPoint, generator: np.random.Generator) -> ByPoint:
    """Draw as `_log_stable` does, but with the density multiplied by exp(-X).

    X is a sum of pieces whose masses are at most 1, so that rejection accepts a third of each or more.
    """
    pieces = np.floor(np.exp(log_mass)).astype(int) + 1
    of_piece = np.repeat(log_mass - np.log(pieces), pieces)

    def propose(points: Int[np.ndarray, " tries"]) -> tuple[np.ndarray, Bool[np.ndarray, " tries"]]:
        logs = _log_stable(ratio, of_piece[points], generator)
        return logs[None], logs < -generator.gumbel(size=len(points))

    return np.logaddexp.reduceat(first_accepted(propose, len(of_piece))[0], np.cumsum(pieces) - pieces)
