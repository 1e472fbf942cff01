"""Running a population: cut into tiles, sent to the devices, and gathered again."""

import math
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import jax
import numpy as np

from .._ecm.expectation import Scheme
from .._ecm.loop import COLD_SWEEPS, Controls, Status
from .._ecm.rows import Rows
from . import devices
from .dataset import SAMPLE, Dataset, chunks
from .devices import BLOCK, Placement
from .kernel import Lanes, Outcome, Signature, compiled, is_compiled
from .options import Options, Reporter
from .population import Cell, Population

# Above this many columns, building the products of columns costs more than it saves.
_WIDEST_EXPANDED = 32
# Below this n k p², compiling takes longer than screening does in any precision.
_FLOAT32_WORK = 1e5
_FLOAT32_RANGE = math.log(4096)


class Engine:
    """Runs candidates of the given cells on one data set. Use it as a context manager."""

    def __init__(
        self, data: Dataset, cells: Sequence[Cell], options: Options, report: Reporter, width: int
    ) -> None:
        self.data, self.cells, self.options, self.report = data, cells, options, report
        self.stage = "starting"
        self.devices = tuple(options.devices or jax.devices())
        self._has_float64 = devices.float64_devices(self.devices) == self.devices
        self.ks = np.array([cell.k for cell in cells])
        largest = max(int(self.ks.max()), width)
        self.width = devices.padded_components(largest)
        self._half_width = devices.padded_components(math.ceil(largest / 2))
        self.dtype = np.dtype(options.dtype or self._default_dtype(largest)).name
        # The rows on which starts are compared.
        enough = BLOCK * math.ceil(20 * largest * (data.p + 1) / BLOCK)
        self.sample = min(len(data), max(SAMPLE, enough))
        self._n_screened = self._n_doubtful = 0
        self._buffers: dict[tuple, tuple[jax.Array, jax.Array]] = {}
        self._plans: dict[tuple[bool, int], tuple[list[Signature], np.ndarray, list]] = {}
        self._pool = ThreadPoolExecutor(devices.host_threads(self.devices))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: Any) -> None:
        self._pool.shutdown(wait=error is None, cancel_futures=True)

    def _default_dtype(self, k: int) -> str:
        """On a CPU, float32 halves the time of a long race between models with tight bounds.

        Looser ones reach variances that float32 cannot resolve, and redoing those costs more.
        """
        if self.devices[0].platform != "cpu":
            return "float32"
        p = self.data.p
        long_race = self.options.search == "race" and len(self.data) * k * p * p > _FLOAT32_WORK
        bounds = (model._bounds(k, p) for _, model in self.cells)
        tight = all(b and min(b.overall, b.volume + b.within) < _FLOAT32_RANGE for b in bounds)
        return "float32" if long_race and tight else "float64"

    def compile_ahead(self) -> None:
        """Start on the finishing kernels, which then compile beside the screening ones."""
        for signature in self._plan(True, len(self.data))[0]:
            self._pool.submit(compiled, signature)

    def weight(self, n_rows: int) -> float:
        return float(self.data.ordered_weights[:n_rows].sum())

    def advance(
        self,
        population: Population,
        n_iter: int,
        n_rows: int,
        tol: float,
        *,
        exact: bool = False,
        accelerate: bool = False,
        cold: bool = False,
    ) -> Population:
        """Run each candidate for up to `n_iter` iterations on the first `n_rows` rows.

        Screening uses cheap steps in the fast form. `exact` uses exact steps in the accurate
        form, in float64. `cold` says that the axes do not yet belong to the statistics.
        """
        result = jax.tree.map(np.array, population)
        signatures, group, constants = self._plan(exact, n_rows)
        tasks, used = [], []
        for index, signature in enumerate(signatures):
            # Lanes of one cell stay together, since they tend to take the same branches.
            members = np.flatnonzero(group[population.cell] == index)
            if not len(members):
                continue
            used.append(signature)
            members = members[
                np.argsort(constants[index][1][population.cell[members]], stable=True)
            ]
            dtype, size = np.dtype(signature.dtype).type, signature.tiling.lanes
            floor = 0 if tol == 0 else 16 * np.finfo(dtype).eps
            sweeps = np.int32(COLD_SWEEPS if cold else 1)
            controls = Controls(
                np.int32(n_iter), dtype(max(tol, floor)), sweeps, np.bool(accelerate)
            )
            shared = (signature, self._rows(signature, n_rows), controls, constants[index][0])
            tasks += [
                self._pool.submit(_run, *shared, result, members[start : start + size])
                for start in range(0, len(members), size)
            ]
        for done, task in enumerate(tasks):
            waiting = "" if all(map(is_compiled, used)) else " (compiling)"
            self.report(self.stage + waiting, done / len(tasks))
            task.result()

        doubtful = np.flatnonzero(result.status == Status.COLLAPSED)
        if not exact:
            self._n_screened += population.size
            self._n_doubtful += len(doubtful)
        if len(doubtful) and not exact:
            # What the fast form cannot resolve may be sound in the accurate one.
            common = self._n_doubtful > self._n_screened / 8
            promote = common and self.dtype == "float32" and self._has_float64
            if promote:
                self.dtype = "float64"
                self._plans.clear()
            choices = {"exact": not promote, "accelerate": accelerate, "cold": cold}
            again = self.advance(population.take(doubtful), n_iter, n_rows, tol, **choices)
            result.put(doubtful, again)
        return result

    def _plan(self, exact: bool, n_rows: int) -> tuple[list[Signature], np.ndarray, list]:
        """The kernels in use, each cell's kernel, and each kernel's constants by cell."""
        capacity = self.sample if n_rows <= self.sample and not exact else len(self.data)
        if (exact, capacity) not in self._plans:
            by_kernel: dict[Any, list] = defaultdict(list)
            for index, (k, model) in enumerate(self.cells):
                # A second size repays its compilation only where it runs for long.
                narrow = k <= self._half_width and (not exact or capacity > BLOCK)
                width = self._half_width if narrow else self.width
                leaves, structure = jax.tree.flatten(model._for_search(width, self.data.p))
                by_kernel[structure, width].append((index, leaves))
            signatures: list[Signature] = []
            group, constants = np.zeros(len(self.cells), int), []
            for (structure, width), entries in by_kernel.items():
                indices = [index for index, _ in entries]
                table = np.zeros((len(self.cells), len(entries[0][1])))
                table[indices] = [leaves for _, leaves in entries]
                group[indices] = len(signatures)
                signatures.append(self._signature(structure, width, capacity, exact))
                constants.append((table, np.unique(table[:, ::-1], axis=0, return_inverse=True)[1]))
            self._plans[exact, capacity] = signatures, group, constants
        return self._plans[exact, capacity]

    def _signature(self, structure: Any, k: int, n_rows: int, exact: bool) -> Signature:
        p, options, dtype = self.data.p, self.options, "float64" if exact else self.dtype
        chosen = devices.float64_devices(self.devices) if dtype == "float64" else self.devices
        wanted = options.sharding == "rows" or (options.sharding == "auto" and n_rows > self.sample)
        placement = Placement(chosen, wanted and len(chosen) > 1)
        diagonal = not exact and structure.unflatten([0] * structure.num_leaves).rotation == "I"
        form = "either" if exact else "expanded"
        if p > _WIDEST_EXPANDED and not diagonal:
            form = "centred"
        scheme = Scheme(
            classification=options.likelihood == "classification",
            form=form,
            diagonal=diagonal,
            axis_name=devices.AXIS if placement.by_rows else None,
        )
        n_rows, trimmed = devices.padded_rows(n_rows), self.data.trim > 0
        tiling = devices.choose_tiling(
            placement, (n_rows, k, p), form == "expanded", exact, trimmed, options.memory_budget
        )
        n_tiles = math.ceil(n_rows / tiling.rows)
        return Signature(structure, k, p, n_tiles, tiling, dtype, scheme, trimmed, exact, placement)

    def _rows(self, signature: Signature, n_rows: int) -> Rows:
        """The data on the devices, with the tiles that cover the first `n_rows` in use."""
        length, placement, specs = signature.tiling.rows, signature.placement, signature.specs()[0]
        key = (signature.n_tiles, length, signature.dtype, placement)
        if key not in self._buffers:
            x, weights = _tiles(self.data, *key[:3])
            with jax.enable_x64(True):
                self._buffers[key] = (
                    placement.put(x, specs.x),
                    placement.put(weights, specs.weights),
                )
        trim = np.array(self.data.trim, signature.dtype) if signature.trimmed else None
        used = np.int32(math.ceil(n_rows / length))
        return Rows(*self._buffers[key], None, trim, used)  # type: ignore[arg-type]


def _tiles(data: Dataset, n_tiles: int, length: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    # JAX shares a buffer that is aligned to 64 bytes, and copies any other.
    size = n_tiles * data.p * length
    spare = np.zeros(size + 16, dtype)
    x = spare[-spare.ctypes.data % 64 // spare.itemsize :][:size].reshape(n_tiles, data.p, length)
    weights = np.zeros((n_tiles, length), dtype)
    for part in chunks(min(n_tiles, math.ceil(len(data) / length)), length * data.p):
        values, masses = data.take(slice(part.start * length, part.stop * length))
        missing = -len(values) % length
        x[part] = np.pad(values, [(0, missing), (0, 0)]).reshape(-1, length, data.p).swapaxes(1, 2)
        weights[part] = np.pad(masses, (0, missing)).reshape(-1, length)
    return x, weights


def _run(
    signature: Signature,
    rows: Rows,
    controls: Controls,
    constants: np.ndarray,
    population: Population,
    members: np.ndarray,
) -> None:
    """Advance one tile of the population in place."""
    k, dtype, placement = signature.k, signature.dtype, signature.placement
    filled = np.resize(members, signature.tiling.lanes)
    with np.errstate(over="ignore"):
        model = signature.structure.unflatten(constants[population.cell[filled]].T.astype(dtype))
    parameters = (population.statistics, population.components.spectrum)
    lanes = Lanes(model, *jax.tree.map(lambda a: a[filled, :k].astype(dtype), parameters))
    kernel = compiled(signature)
    with jax.enable_x64(dtype == "float64"):
        if len(placement.devices) > 1:
            lanes = jax.tree.map(lambda a: placement.put(a, signature.specs()[1]), lanes)
        outcome = jax.tree.map(
            lambda a: np.asarray(a)[: len(members)], kernel(rows, lanes, controls)
        )
    failed = outcome.status == Status.COLLAPSED
    outcome = outcome._replace(
        objective=np.where(failed, -np.inf, outcome.objective),
        n_iter=population.n_iter[members] + outcome.n_iter,
    )
    for name in Outcome._fields:
        for target, values in zip(
            *map(jax.tree.leaves, (getattr(population, name), getattr(outcome, name)))
        ):
            target[(members, slice(k))[: target.ndim]] = values
