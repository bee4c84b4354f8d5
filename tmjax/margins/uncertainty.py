"""The joint sampling error of the margins' parameters, from each row's scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from tmjax.margins.margin import Margin


def row_influence(
    scores: Float[np.ndarray, "n P"], covariance_root: Float[np.ndarray, "P p"], rows: Bool[np.ndarray, " N"]
) -> Float[np.ndarray, "N P"]:
    """Each row's pull on the estimate, scaled so that its cross product is the inverse information.

    The plain sandwich estimate is too small in short records. So the information gives each variable's
    own covariance, and the scores give only the correlation between variables.
    """
    left, _, right = np.linalg.svd(scores @ covariance_root, full_matrices=False)
    influence = np.zeros((len(rows), len(covariance_root)))
    influence[rows] = left @ right @ covariance_root.T
    return influence


def compress(margins: Sequence[Margin]) -> tuple[Margin, ...]:
    """Keep the joint covariance in no more factors than there are parameters."""
    height = max(len(margin.uncertainty) for margin in margins)
    joint = np.hstack([np.pad(m.uncertainty, ((0, height - len(m.uncertainty)), (0, 0))) for m in margins])
    free = joint.any(axis=0)
    triangle = np.linalg.qr(joint[:, free], mode="r") if free.any() else np.zeros((1, 0))
    factors = np.zeros((len(triangle), joint.shape[1]))
    factors[:, free] = triangle
    parts = np.hsplit(factors, len(margins))
    return tuple(replace(margin, uncertainty=part) for margin, part in zip(margins, parts, strict=True))
