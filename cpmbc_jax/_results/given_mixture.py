"""Checking a mixture that was found elsewhere against its model and its data."""

from typing import Any

import jax
import numpy as np

from .._data.dataset import Dataset
from .._data.options import Options
from .._ecm.convergence import movement
from .._ecm.state import Components, Mixture, Statistics, check_shapes, to_components
from .._models.base import CovarianceModel
from .._numerics.lanes import epsilon, floating_alike
from .._numerics.spectrum import Spectrum, from_roots
from .._runtime.compilation import in_float64
from .._runtime.m_steps import best_for_groups, maximize_batch
from .._runtime.population import Cell, take
from .._search.driver import search
from .._search.requests import Finish
from .._search.solutions import Optimum, Solution
from .._warnings import warn
from .summaries import constant_text

# For a mixture of each precision, in units of a component's spread: how far rounding may have
# left it from the model, and how near to a fixed point it must be.
_TOLERANCES = {"float32": (2e-3, 1e-2), "float64": (1e-6, 1e-3)}


def given_solution(
    data: Dataset, options: Options, mixture: Mixture, model: CovarianceModel
) -> Solution:
    """The mixture in working units. Raises if it is infeasible, and warns if it still moves."""
    mixture, precision = _checked(mixture, data)
    (slack, near), k = _TOLERANCES[precision], len(mixture.weights)
    model.check_components(k)
    _check_fixed(mixture, data, slack)
    given = _in_working_units(mixture, data, slack)
    components = given._replace(spectrum=_feasible(given, model, slack))
    start = Solution(data, Cell(k, model), _statistics(components), components, _UNKNOWN, False)
    (end,) = search(Finish.of([start]), options)
    moved = np.inf if end is None else _distance(components, end.components)
    if not (converged := end is not None and end.converged and moved < near):
        warn(
            "the mixture has not converged on these rows: further iterations "
            + ("collapse" if end is None else f"move it by {moved:.2g} of a component's spread")
            + "; run solve for longer, or finish it with cp.fit(X, k, model, init=mixture)"
        )
    return start._replace(converged=converged)


# Results compute the log-likelihood from the rows.
_UNKNOWN = (Optimum(0.0, 1),)


def _checked(mixture: Mixture, data: Dataset) -> tuple[Mixture, str]:
    """In float64 and without any empty components at its end, and the type that it had."""
    if not isinstance(mixture, Mixture):
        raise ValueError(
            f"mixture must be a Mixture, not of type {type(mixture).__name__}; pass the first "
            "result of solve, or use Mixture.from_covariances"
        )
    given = mixture[:-1] if mixture.rotations is None else mixture
    leaves = floating_alike(**{name: np.asarray(a) for name, a in zip(Mixture._fields, given)})
    named = zip(Mixture._fields, leaves, ("k", "kp", "k", "kp", "kpp"))
    check_shapes(X=(data.X, "np"), **{f"mixture.{name}": (a, axes) for name, a, axes in named})
    k = np.flatnonzero(leaves[0] != 0).max(initial=0) + 1
    mixture = Mixture(*(a[:k].astype(float) for a in leaves))
    positive = (mixture.volumes > 0).all() and (mixture.shapes > 0).all()
    if not (all(np.isfinite(a).all() for a in jax.tree.leaves(mixture)) and positive):
        raise ValueError(
            "the mixture must be finite, with positive volumes and shapes; check info.status of "
            "the run that it came from"
        )
    total, slack = mixture.weights.sum(), 100 * k * epsilon(leaves[0]) + 1e-9
    if (mixture.weights < 0).any() or total > 1 + slack or not total:
        raise ValueError(f"the weights must be shares that sum to 1, not {mixture.weights}")
    if data.region is None and total < 1 - slack:
        raise ValueError(
            f"the weights sum to {total:.6g}; scale them to sum to 1, or pass noise if the rest "
            "belongs to a uniform component"
        )
    return mixture, leaves[0].dtype.name


def _check_fixed(mixture: Mixture, data: Dataset, slack: float) -> None:
    (means, weights, equal), shares = data.fixed, mixture.weights
    data.fixed.check_components(len(shares))
    spreads = np.sqrt(to_components(mixture).spectrum.variances)
    errors = {
        "means": 0 if means is None else (mixture.means - data.units.transformed(means)) / spreads,
        "weights": np.ptp(shares) * equal if weights is None else shares - weights,
    }
    for name, error in errors.items():
        if np.any(np.abs(error) > slack):
            raise ValueError(f"the {name} of the mixture are not the fixed ones; leave fixed out")


def _in_working_units(mixture: Mixture, data: Dataset, slack: float) -> Any:
    (weights, means, spectrum), (centre, scale, _) = to_components(mixture), data.units
    (values, rotations), means = spectrum.in_form(data.diagonal), (means - centre) / scale
    if data.diagonal:
        return Components(weights, means, Spectrum(values / scale**2, None))
    left, lengths, right = np.linalg.svd(rotations)
    if np.ptp(scale) == 0 and np.abs(lengths - 1).max() < slack:
        # The axes keep their order, by which components that share them are recognized.
        spectrum = Spectrum(values / scale**2, left @ right)
    else:
        spectrum = from_roots(rotations * np.sqrt(values)[:, None] / scale[:, None])
    return Components(weights, means, spectrum)


def _distance(before: Components, after: Components) -> float:
    return float(in_float64(movement, before, after))


def _statistics(components: Components) -> Statistics:
    """Those whose unconstrained M-step gives these components."""
    return Statistics(*components[:2], components.spectrum.scatters)


def _feasible(given: Components, model: CovarianceModel, slack: float) -> Spectrum:
    """The same covariances, to rounding, as the model's M-step gives them back if it has them."""

    def stepped(components: Components) -> Components:
        batch = jax.tree.map(lambda a: a[None], (_statistics(components), components.spectrum))
        return take(maximize_batch(model, *batch).components, 0)

    def is_near(before: Components, after: Components) -> bool:
        return _distance(before, before._replace(spectrum=after.spectrum)) < slack

    even = given._replace(weights=(given.weights > 0) * 1.0)
    if is_near(even, found := stepped(even)):
        return found.spectrum
    if is_near(even, found := best_for_groups(model, _statistics(even)).components):
        return found.spectrum
    # A user's M-step may move every covariance, as one that adds a ridge does.
    if not (model.is_built_in or is_near(found, stepped(found))):
        return given.spectrum
    ratios, limits = model.ratios(np.asarray(given.spectrum.eigenvalues)), model.constants
    if model.rotation != "V":
        ratios.pop("c_shb", None)  # it compares the shapes along axes in a common order
    beyond = [
        f"{name} is {constant_text(limits[name])}, but the ratio is {constant_text(ratio)}"
        for name, ratio in ratios.items()
        if ratio > limits[name] * (1 + slack)
    ]
    raise ValueError(
        f"the mixture is infeasible for {model}: "
        + ("; ".join(beyond) or "its covariances are not of that model's form")
        + "; pass the model that it was fitted with, or use cp.fit(X, k, model, init=mixture)"
    )
