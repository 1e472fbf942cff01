"""How much each column adds to telling the components apart, given the other columns.

It is half the logarithm of a ratio of the column's variances given the others: that in the whole
mixture over the geometric mean of those in the components. This is what a row gains in
log-likelihood if the regression on the other columns may depend on its component.
"""

import numpy as np

from .._data.density import Density
from .._data.subspace import Subspace


def importance(density: Density, subspace: Subspace | None) -> np.ndarray:
    weights, means, spectrum = density.components
    shares = weights / weights.sum()
    between = np.sqrt(shares)[:, None] * (means - shares @ means)
    if subspace is None and spectrum.is_diagonal:
        within = 1 / spectrum.eigenvalues
        spreads = np.sqrt(shares @ spectrum.eigenvalues)
        _, lengths, axes = np.linalg.svd(between / spreads, full_matrices=False)
        total = np.maximum(1 - lengths**2 / (1 + lengths**2) @ axes**2, 1e-16) / spreads**2
    else:
        spectrum = spectrum.in_form(diagonal=False)
        roots = np.vstack([between, *(np.sqrt(shares)[:, None, None] * spectrum.roots.mT)])
        _, lengths, axes = np.linalg.svd(roots, full_matrices=False)
        whitenings = [density.whitening, axes / lengths[:, None]]
        if subspace is not None:
            whitenings = [one / density.units.scale @ subspace.directions for one in whitenings]
        shared = 0 if subspace is None else subspace.precisions
        within, total = ((one**2).sum(-2) + shared + 1e-300 for one in whitenings)
    return np.maximum(shares @ np.log(within / total), 0) / 2
