"""The compiled unit of work: one tile of starts, run for many iterations on the device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from .._data.rounding import MOST_PILES
from .._ecm.blur import Blur
from .._ecm.expectation import Scheme
from .._ecm.extras import Extras
from .._ecm.loop import Controls, Method, begin, run
from .._ecm.rows import Rows
from .._ecm.state import Components, Statistics
from .._models.base import CovarianceModel
from .._numerics.lanes import lanes_first, lanes_last
from .._numerics.spectrum import Spectrum
from .compilation import compile_for, once
from .devices import AXIS, Placement, Tiling


class Lanes(NamedTuple):
    """A tile of starts. Every leaf has the starts on its first axis."""

    model: CovarianceModel
    statistics: Statistics
    previous: Spectrum


class Outcome(NamedTuple):
    statistics: Statistics
    components: Components
    objective: Any
    change: Any
    status: Any
    n_iter: Any


class Signature(NamedTuple):
    """All that a compilation depends on."""

    structure: Any  # of the model's pytree
    k: int
    p: int
    n_tiles: int
    tiling: Tiling
    dtype: str
    scheme: Scheme
    trimmed: bool
    exact: bool
    placement: Placement
    blurred: bool = False
    brief: bool = False  # it will run for less time than optimizing it would take
    extras: Extras = Extras()  # the shapes and type of its arrays

    def arguments(self) -> tuple[Rows, Lanes, Controls]:
        """The shapes of the kernel's arguments."""

        def array(*shape: int, dtype: Any = self.dtype) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype)

        (lanes, length), k, p, count = self.tiling, self.k, self.p, array(dtype="int32")
        x, weights = array(self.n_tiles, p, length), array(self.n_tiles, length)
        model = self.structure.unflatten([array(lanes)] * self.structure.num_leaves)
        vectors, matrices = array(lanes, k, p), array(lanes, k, p, p)
        statistics = Statistics(array(lanes, k), vectors, matrices)
        blur = Blur(array(p), array(MOST_PILES, p), array(MOST_PILES, p)) if self.blurred else None
        return (
            Rows(
                x, weights, None, array() if self.trimmed else None, count, None, blur, self.extras
            ),
            Lanes(model, statistics, Spectrum(vectors, matrices)),
            Controls(count, array(), count, array(dtype="bool")),
        )

    def specs(self) -> tuple[Any, PartitionSpec, PartitionSpec]:
        """How each of those arguments is divided among the devices."""
        whole: Any = PartitionSpec()
        axis = AXIS if self.placement.by_rows else None
        x, weights = PartitionSpec(None, None, axis), PartitionSpec(None, axis)
        rows = jax.tree.map(lambda _: whole, self.arguments()[0])._replace(x=x, weights=weights)
        return rows, whole if self.placement.by_rows else PartitionSpec(AXIS), whole


def run_tile(rows: Rows, lanes: Lanes, controls: Controls, scheme: Scheme, exact: bool) -> Outcome:
    if scheme.axis_name is not None:
        # Devices that share the starts must stop together, so they begin from the same bits.
        first = lax.axis_index(scheme.axis_name) == 0
        lanes = lax.psum(jax.tree.map(lambda a: jnp.where(first, a, 0), lanes), scheme.axis_name)
    model, statistics, previous = lanes_last(lanes)
    method = Method(scheme, exact)
    state = run(rows, model, begin(statistics, previous, method), controls, method)
    outcome = Outcome(*(getattr(state, name) for name in Outcome._fields))
    return lanes_first(outcome)


def compiled(signature: Signature) -> Callable[..., Outcome]:
    def build() -> Callable[..., Outcome]:
        function = functools.partial(run_tile, scheme=signature.scheme, exact=signature.exact)
        shapes, specs = signature.arguments(), signature.specs()
        where = (signature.placement, signature.dtype)
        return compile_for(signature, *where, function, shapes, specs, specs[1], signature.brief)

    return once(signature, build)
