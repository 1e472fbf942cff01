"""The eigenvalues that a model would choose on given axes if only its equalities held."""

from typing import NamedTuple

import numpy as np

from .._numerics.spectrum import Spectrum
from .base import CovarianceModel

_ALTERNATIONS = 4


class Freedom(NamedTuple):
    """What each component has of its own."""

    volume: bool
    axes: bool  # or a shape along shared axes, which can then turn to suit it
    spherical: bool
    classes: np.ndarray  # components in one class have one shape

    @property
    def shape(self) -> np.ndarray:
        """For each component."""
        return (np.bincount(self.classes)[self.classes] == 1) & (not self.spherical)


def freedom_of(model: CovarianceModel, spectrum: Spectrum) -> Freedom:
    """A family that does not give its bounds is taken to impose no equality."""
    k, p = spectrum.eigenvalues.shape
    if (bounds := model.implied_bounds(k, p)) is None:
        return Freedom(True, model.rotation != "I", False, np.arange(k))
    classes = np.arange(k) * (bounds.shapes > 1)
    if 1 < bounds.shapes < k:
        classes = np.asarray(model.covariance_classes(spectrum))
    axes = bounds.rotations > 1 or (bounds.rotations == 1 and bounds.shapes == k)
    return Freedom(bounds.volume > 0 or k == 1, axes, bounds.within == 0, classes)


def unbounded(freedom: Freedom, counts: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """From positive variances (k, p) along the axes, and positive counts."""
    together = (freedom.classes == freedom.classes[:, None]) * counts
    if freedom.volume and freedom.shape.all():
        return variances
    volumes, shapes = variances.mean(1, keepdims=True), np.ones_like(variances)
    for _ in range(_ALTERNATIONS if freedom.volume and not freedom.spherical else 1):
        if not freedom.spherical:
            shapes = together @ (variances / volumes if freedom.volume else variances)
            shapes /= np.exp(np.log(shapes).mean(1, keepdims=True))
        volumes = (variances / shapes).mean(1, keepdims=True)
    return shapes * (volumes if freedom.volume else counts @ volumes / counts.sum())
