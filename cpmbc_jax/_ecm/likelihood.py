"""What is maximized: the options of the E-step, and the order in which they apply.

Rounding and gaps shape a row's Gaussian log-densities. Then t components replace those, noise adds
one, and a known label rules out all but its own. Trimming last leaves out the worst rows. The pure
level, the searches and the results all go through here, with JAX's arrays or with NumPy's.
"""

from typing import Any, NamedTuple

import numpy as np

from .._numerics.lanes import namespace
from .diagonal import DiagonalCentred, DiagonalExpanded
from .gaussians import IMPOSSIBLE, Centred, Expanded, Frame, Pooled
from .marginals import CentredGaps, ExpandedGaps, RowByRow
from .noise import FIRST_NOISE, with_noise
from .rounding_variance import RoundingVariance
from .state import Components
from .student import student_terms
from .table import Table

# With equal weights, an emptied component keeps this count, which tells it from the padding.
TRACE = 1e-34


class Terms(NamedTuple):
    """What each component makes of each row, with the components first and the rows last."""

    form: Any  # of the Gaussian densities, for these gaps
    features: Any  # of the rows in that form
    gaussian: Any  # `joint`, if the components were Gaussian
    joint: Any  # log(weight · density), and then any noise's
    pulls: Any  # the rows' weights in the moments of t components

    @property
    def differences(self) -> Any:
        """In a centred form: from the means, with the gaps filled by conditional means."""
        return self.features[0]

    @property
    def squared_distances(self) -> Any:
        return 2 * (self.form.peaks - self.gaussian).clip(0)


class Likelihood(NamedTuple):
    """In working units. The fields that are None cost nothing."""

    rounding: RoundingVariance | None = None
    gaps: Any = None  # (p,): NaN in X is a missing value, and adds this to its row's log-density
    df: Any = None  # the degrees of freedom of t components
    noise: Any = None  # (p,): the logarithms of the widths of the uniform component's region
    trim: Any = None  # the share of the weight to leave out
    means: Any = None  # (k, p): fixed ones, with NaN for a component whose mean is free
    weights: Any = None  # (k,), likewise
    equal: Any = None  # any number, if the weights are equal

    @property
    def is_ordered(self) -> bool:
        """Whether the components have places of their own."""
        return self.means is not None or self.weights is not None

    @property
    def seeding_trim(self) -> Any:
        """The share of the rows that must not attract the seeds of a start, or None."""
        if self.noise is None:
            return self.trim
        return 2 * FIRST_NOISE + (0 if self.trim is None else self.trim * (1 - 2 * FIRST_NOISE))

    def starting_weights(self, weights: Any) -> Any:
        """Those of a given start, along the last axis, with some left for any noise."""
        if self.noise is not None:
            total = weights.sum(-1, keepdims=True)
            factors = namespace(weights).where(total > 1 - 1e-5, (1 - FIRST_NOISE) / total, 1)
            weights = weights * factors
        return weights if self.equal is None else weights.clip(TRACE)

    def of_lanes(self, pick: Any) -> "Likelihood":
        """With `pick(field, its number of axes in one lane)` for all that may vary by lane."""
        n_axes = {"gaps": 1, "df": 0, "noise": 1, "trim": 0, "means": 2, "weights": 1, "equal": 0}
        return self._replace(**{name: pick(getattr(self, name), n) for name, n in n_axes.items()})

    def form(
        self,
        components: Components,
        *,
        expanded: bool = False,
        by_row: bool = True,
        diagonal: bool = False,
        pooled: bool = False,
        frame: Frame | None = None,
    ) -> Any:
        """How the Gaussian densities are computed. With gaps, its `given` takes a pattern."""
        if components.spectrum.is_diagonal or (diagonal and expanded and self.gaps is None):
            return (DiagonalExpanded if expanded else DiagonalCentred)(components)
        if self.gaps is not None:
            return (RowByRow if by_row else ExpandedGaps if expanded else CentredGaps)(components)
        if expanded:
            return (Pooled if pooled else Expanded)(components, frame)
        return Centred(components)

    def features(self, form: Any, tile: Table, origin: Any = None) -> Any:
        """Of a tile's rows, after any `origin` is subtracted."""
        x, xp = tile.X, namespace(tile.X)
        variances = None if self.rounding is None else self.rounding.of(x)
        x = x if origin is None else x - origin[:, None]
        if self.gaps is not None:
            missing = xp.isnan(tile.X)
            x = xp.where(missing, 0, x)
            variances = None if variances is None else xp.where(missing, 0, variances)
        return form.features(x, variances)

    def from_gaussian(self, joint: Any, form: Any, weights: Any, tile: Table, gaps: Any) -> tuple:
        """`Terms.joint` and any `Terms.pulls`, for the `gaps` that the form was given."""
        xp, pulls, p = namespace(joint), None, len(tile.X)
        if self.df is not None:
            n_observed = p if gaps is None else p - gaps.sum(0, dtype=joint.dtype)
            joint, pulls = student_terms(joint, form.peaks, self.df[..., None], n_observed)
        if self.noise is not None:
            joint = with_noise(
                joint, weights, self.noise, None if gaps is None else xp.isnan(tile.X)
            )
        if tile.labels is not None:
            component = np.arange(len(joint), dtype=np.int32).reshape(-1, *[1] * (joint.ndim - 1))
            joint = xp.where((tile.labels < 0) | (tile.labels == component), joint, 10 * IMPOSSIBLE)
        return joint, pulls

    def terms(self, components: Components, tile: Table, weights: Any = None) -> Terms:
        """For one mixture, in the centred form. Any noise has what the `weights` lack of 1."""
        weights = components.weights if weights is None else weights
        xp, form = namespace(tile.X, components.means), self.form(components)
        gaps = None if self.gaps is None else xp.isnan(tile.X)
        form = form if gaps is None else form.given(gaps)
        features = self.features(form, tile)
        with np.errstate(over="ignore"):
            gaussian = form.log_joint(features)
        gaussian = gaussian.clip(-5e299) if xp is np else gaussian
        joint, pulls = self.from_gaussian(gaussian, form, weights, tile, gaps)
        return Terms(form, features, gaussian, joint, pulls=1.0 if pulls is None else pulls)
