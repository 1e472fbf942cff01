"""The best shapes when the volume, within and between constraints all have a say.

In the log-eigenvalues x, with log-volumes v_j = mean_l x_jl, the problem is convex:

    minimize Σ_j n_j Σ_l (x_jl + s_jl exp(-x_jl))
    with x_jl - r_j,   x_jl - v_j - q_l   and   v_j - u   each in [0, its width],

where the lower bounds r, q and u are unknowns too. A primal-dual interior-point method solves it.
Slacks are unknowns of their own and the duals are regularized, so that a width of zero, which
leaves no interior, needs no special case. A Newton step costs O(k p min(k, p)).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .derivatives import as_arrays, with_derivative
from .lanes import (
    einsum,
    epsilon,
    has_many_lanes,
    identity_like,
    invert,
    iterate,
    largest,
    over_lanes,
    total,
)

_MAX_STEPS = 300  # usually 10 to 20, but far more where the weights span many orders of magnitude
# The first slacks are about as large as the distance to the solution, within these limits.
_LEAST_SLACK, _MOST_SLACK = 0.001, 0.05
_MOST_UNROLLED, _WIDEST_INVERTED = 12, 33
_WIDEST = 100.0  # stands in for the logarithm of an infinite constant

# Each row has p within constraints, p between constraints and one on its volume, in that order.
Constraints = Float[Array, "k m ..."]


def _kinds(constraints: Constraints) -> tuple[Array, Array, Array]:
    p = constraints.shape[1] // 2
    return constraints[:, :p], constraints[:, p:-1], constraints[:, -1]


class _Primal(NamedTuple):
    x: Float[Array, "k p ..."]
    r: Float[Array, "k ..."]
    v: Float[Array, "k ..."]
    nu: Float[Array, "k ..."]  # the multiplier of v = mean x
    q: Float[Array, "p ..."]
    u: Float[Array, "..."]

    @property
    def heights(self) -> Constraints:
        """What the constraints confine."""
        x, r, v = self.x, self.r[:, None], self.v[:, None]
        return jnp.concatenate([x - r, x - v - self.q, v - self.u], 1)


class _Point(NamedTuple):
    primal: _Primal
    slacks: Float[Array, "2 k m ..."]  # from below and from above
    duals: Float[Array, "2 k m ..."]
    centring: Float[Array, "..."]
    gap: Float[Array, "..."]  # the mean product of a slack and its dual
    error: Float[Array, "..."]  # how far the point is from the optimality conditions


class _Problem(NamedTuple):
    """Row j adds weights_j Σ_l (slopes_j x_jl + exp(targets_jl - x_jl)) to the objective."""

    targets: Float[Array, "k p ..."]
    slopes: Float[Array, "k 1 ..."]
    weights: Float[Array, "k ..."]
    widths: Float[Array, "m ..."]


def best_log_shapes(
    variances: Float[Array, "k p ..."],
    counts: Float[Array, "k ..."],
    widths: Float[Array, "3 ..."],
    start: Float[Array, "k p ..."],
    distance: Float[Array, "..."],
    active: Bool[Array, "..."],
) -> Float[Array, "k p ..."]:
    """Solve the `active` lanes from the eigenvalues `start`; NaN where that fails.

    `widths` are the logarithms of the within, between and volume ratios. `distance` is a guess at
    how far the logarithms must move. It affects only the number of steps.
    """
    (start, distance), p = jax.lax.stop_gradient((start, distance)), start.shape[1]
    slack = jnp.where(
        distance / 2 < _MOST_SLACK, jnp.maximum(distance / 2, _LEAST_SLACK), _MOST_SLACK
    )
    # A light component can sit far from its data. Rescaling its row keeps its duals near 1.
    size = jax.lax.stop_gradient(jnp.maximum((variances / start).mean(1, keepdims=True), 1))
    weights = counts / counts.sum(0) * size[:, 0]
    problem = _Problem(
        targets=jnp.log(variances / size),
        slopes=1 / size,
        weights=jnp.maximum(weights, epsilon(weights) ** 0.75),
        widths=jnp.minimum(widths, _WIDEST)[np.repeat(range(3), [p, p, 1])],
    )
    solution = _minimize(jax.lax.stop_gradient(problem), jnp.log(start), slack, active)
    x = with_derivative(_newton_rule, problem, solution).x
    return x - x.mean(1, keepdims=True)


def _regularization(x: Array) -> float:
    return epsilon(x) ** 0.6


def _first_point(problem: _Problem, x: Array, least: Array) -> _Point:
    def centred(values: Array, axis: int, width: Array) -> Array:
        return (values.max(axis) + values.min(axis) - width) / 2

    v, widths = x.mean(1), problem.widths
    r, q = centred(x, 1, widths[0]), centred(x - v[:, None], 0, widths[-2])
    primal = _Primal(x, r, v, jnp.zeros_like(v), q, centred(v, 0, widths[-1]))
    slacks = jnp.maximum(_margins(problem, primal), least)
    return _Point(
        primal, slacks, least / slacks, jnp.full_like(least, 0.05), least, least + jnp.inf
    )


def _margins(problem: _Problem, primal: _Primal) -> Array:
    return jnp.stack([primal.heights, problem.widths - primal.heights])


def _outer_sum(a: Float[Array, "3 k q ..."], b: Float[Array, "3 k q ..."]) -> Array:
    if not has_many_lanes(a, 3) or a.shape[1] > _MOST_UNROLLED:
        return einsum("ika...,ikb...->ab...", a, b)
    a, b = (x.reshape(-1, *x.shape[2:]) for x in (a, b))
    return functools.reduce(jnp.add, (u[:, None] * v for u, v in zip(a, b)))


def _shared_solver(diagonal: Array, factors: Array, border: Array) -> Callable[[Array], Array]:
    """For the matrix of (q, u): its `diagonal`, less multiples of 3 k outer products."""
    if len(diagonal) <= max(_WIDEST_INVERTED, 3 * border.shape[1]):
        system = -_outer_sum(factors * border, border)
        response = invert(system + identity_like(system[None])[0] * diagonal)
        return lambda right: (response * right).sum(1)
    # Woodbury's identity. With the rows of nu first, its matrix needs no pivoting either.
    factors, border = (a[np.array([1, 0, 2])].reshape(-1, *a.shape[2:]) for a in (factors, border))
    border *= jnp.sqrt(jnp.abs(factors))
    inner = -einsum("aq...,bq...->ab...", border / diagonal, border)
    response = invert(inner + identity_like(inner[None])[0] * jnp.sign(factors))

    def solve(right: Array) -> Array:
        amounts = (response * (border * (right / diagonal)).sum(1)).sum(1)
        return (right + (border * amounts[:, None]).sum(0)) / diagonal

    return solve


def _newton_solver(curvature: Array, stiffness: Array, weights: Array) -> Callable[..., _Primal]:
    """Factor the Newton system: eliminate x, then each row's r, nu and v, which leaves (q, u).

    The solver takes the pull on x, the forces along the heights, the pull on v, and further
    weighted forces on q and u.
    """
    within, between, volume = _kinds(stiffness)
    inverse = 1 / (curvature + within + between)
    # Written so that no large stiffness is subtracted from another.
    rq, qq = -within * between * inverse, between * (curvature + within) * inverse
    rr, rv = (within * (curvature + between) * inverse).sum(1), rq.sum(1)
    rn, vn = (within * inverse).sum(1), -((curvature + within) * inverse).sum(1)
    nn = -inverse.sum(1) - rn * rn / rr
    vn -= rv * rn / rr
    vv = qq.sum(1) + volume - rv * rv / rr - vn * vn / nn

    def eliminate(r: Array, nu: Array, v: Array) -> Array:
        nu = nu - (rn / rr)[:, None] * r
        return jnp.stack([r, nu, v - (rv / rr)[:, None] * r - (vn / nn)[:, None] * nu])

    def with_u(q: Array, u: Array) -> Array:
        return jnp.concatenate([q, u[:, None]], 1)

    zero = jnp.zeros_like(volume)
    pivots = jnp.stack([rr, nn, vv])[:, :, None]
    border = eliminate(with_u(rq, zero), with_u(between * inverse, zero), with_u(qq, -volume))
    factors = weights[:, None] / pivots
    respond = _shared_solver((weights[:, None] * with_u(qq, volume)).sum(0), factors, border)

    def solve(pull: Array, forces: Array, pull_v: Array, further: Array) -> _Primal:
        on_r, on_q, on_u = _kinds(forces)
        free = (pull + on_r + on_q) * inverse
        on_q = between * free - on_q
        local = eliminate(
            (within * free - on_r).sum(1, keepdims=True),
            -free.sum(1, keepdims=True),
            (on_q.sum(1) + on_u + pull_v)[:, None],
        )
        right = weights[:, None] * with_u(on_q, -on_u) - with_u(*_kinds(further)[1:])
        right = right.sum(0) - (factors * border * local).sum((0, 1))
        shared = respond(right)
        r, nu, v = (local[:, :, 0] - (border * shared).sum(2)) / pivots[:, :, 0]
        nu -= vn / nn * v
        r -= (rn * nu + rv * v) / rr
        q = shared[:-1]
        x = free + (within * r[:, None] + between * (v[:, None] + q) - nu[:, None]) * inverse
        return _Primal(x, r, v, nu, q, shared[-1])

    return solve


def _step(problem: _Problem, point: _Point) -> tuple[_Point, Array]:
    primal, slacks, duals, centring, gap, error = point
    sides = over_lanes(jnp.array([1, -1], slacks.dtype), slacks.ndim - 1)
    delta, finest = _regularization(slacks), epsilon(slacks) ** 0.78
    target = jnp.maximum(centring * gap, finest)
    violation = _margins(problem, primal) - slacks
    # Closing the violation no faster than the gap keeps the duals bounded at zero width.
    closing = (1 - centring) * violation
    yielding = 1 / (slacks + delta * duals)
    drift = (target - duals * (slacks + closing)) * yielding
    curvature = jnp.exp(problem.targets - primal.x)
    # XLA vectorizes the addition of the two sides, but not a sum over their axis.
    forces = jnp.add(*(sides * (duals + drift)))
    move = _newton_solver(curvature, jnp.add(*(duals * yielding)), problem.weights)(
        curvature - problem.slopes - primal.nu[:, None],
        forces,
        primal.x.shape[1] * primal.nu,
        jnp.zeros_like(forces),
    )
    rise = sides * move.heights
    move_duals = drift - duals * yielding * rise
    move_slacks = rise + delta * move_duals + closing
    shrinking = jnp.minimum(move_slacks * duals, move_duals * slacks) / (slacks * duals)
    blocked = _worst(-shrinking)
    # Stop short of the boundary, and of where the exponential leaves its quadratic model.
    # A short step near the end means that the point is badly centred, as a light row can be.
    # Going right up to the boundary would keep it so, and the method would cycle.
    off_centre = (gap < 1e-4) & (largest(blocked) > 2)
    share = jnp.where(off_centre, 0.9, jnp.clip(1 - gap, 0.99, 0.9999))
    length = 1 / jnp.maximum(largest(jnp.maximum(blocked / share, jnp.abs(move.x) / 2)), 1)
    new = _measured(
        problem,
        jax.tree.map(lambda a, b: a + length * b, primal, move),
        slacks + length * move_slacks,
        duals + length * move_duals,
        jnp.clip((1 - length) ** 2, jnp.clip(jnp.sqrt(gap), 1e-4, 0.02), 0.5),
    )
    # One more step is taken from a converged point, to centre it. In a row of almost no weight,
    # rounding can spoil that step, and the method then goes on.
    return new, (error > 3 * finest) | (new.error >= _acceptable(error))


def _acceptable(x: Array) -> float:
    return epsilon(x) ** 0.5


def _worst(values: Float[Array, "2 k m ..."]) -> Float[Array, "k p ..."]:
    """The largest value among the constraints on each entry of x."""
    within, between, volume = _kinds(jnp.maximum(*values))
    return jnp.maximum(jnp.maximum(within, between), volume[:, None])


def _measured(
    problem: _Problem, primal: _Primal, slacks: Array, duals: Array, centring: Array
) -> _Point:
    """The point with its duality gap, and its error on the scale of that gap."""
    gap = total(jnp.add(*(slacks * duals))) / math.prod(slacks.shape[:3])
    within, between, _ = _kinds(duals[0] - duals[1])
    gradient = problem.slopes - jnp.exp(problem.targets - primal.x) + primal.nu[:, None]
    # The duals of a row without weight are mostly rounding errors, and do not matter.
    matters = jnp.minimum(problem.weights / _acceptable(gap), 1)[:, None]
    unbalanced = matters * (gradient - within - between)
    violation = _worst(jnp.abs(_margins(problem, primal) - slacks))
    error = jnp.maximum(gap, largest(jnp.maximum(violation / 10, unbalanced**2)))
    return _Point(primal, slacks, duals, centring, gap, error)


class _Solution(NamedTuple):
    x: Float[Array, "k p ..."]  # NaN where the method failed
    forces: Constraints  # the duals from below, less those from above
    stiffness: Float[Array, "2 k m ..."]  # huge for the active constraints, and tiny for others


def _minimize(problem: _Problem, start: Array, slack: Array, active: Array) -> _Solution:
    first = _first_point(problem, start, slack)
    point, _ = iterate(functools.partial(_step, problem), first, active, _MAX_STEPS)
    failed = active & ~(point.error < _acceptable(start))
    primal, slacks, duals, *_ = point
    stiffness = duals / (slacks + _regularization(start) * duals)
    return _Solution(jnp.where(failed, jnp.nan, primal.x), duals[0] - duals[1], stiffness)


def _newton_rule(
    problem: _Problem, solution: _Solution, change: _Problem
) -> tuple[_Solution, _Solution]:
    """The Newton system at the solution, with the active set held fixed.

    At their full stiffness the active constraints would amplify rounding errors in the change of
    the forces, which second derivatives need. So they are softened, and a second pass with the
    forces of the first takes back what they gave way: the method of multipliers.
    """
    (x, forces, stiffness), change = solution, as_arrays(problem, change)
    stiffness = jnp.minimum(jax.lax.stop_gradient(stiffness), epsilon(x) ** -0.36)
    curvature, pushed = jnp.exp(problem.targets - x), stiffness[1] * change.widths
    solve = _newton_solver(curvature, stiffness.sum(0), problem.weights)
    pull, further = curvature * change.targets - change.slopes, change.weights[:, None] * forces
    d_forces = jnp.zeros_like(forces)
    for _ in range(2):
        move = solve(pull, d_forces + pushed, jnp.zeros_like(x[:, 0]), further)
        d_forces += pushed - stiffness.sum(0) * move.heights
    return solution, _Solution(move.x, d_forces, jnp.zeros_like(stiffness))
