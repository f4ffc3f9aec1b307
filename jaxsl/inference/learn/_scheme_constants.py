"""A scheme's constants, fitted to measured fluxes by least squares."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize

from jaxsl._core.arrays import Numbers, cast_floats
from jaxsl.closures._closure import Closure
from jaxsl.closures.learned._closure import learned_sides, preset_of
from jaxsl.inference.learn._bulk_records import BulkRecords, in_chunks
from jaxsl.inference.learn._scheme import CHUNK, Scheme, errors_and_fluxes
from jaxsl.inference.model._model import anonymous
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._vector import Key, resolve
from jaxsl.inference.solve._setup import HELD_BY_DEFAULT
from jaxsl.surface.roughness._learned import Roughness

# These are the prior spreads of the logarithms. They only hold what the data cannot tell.
_CONSTANT_SPREAD, _LENGTH_SPREAD = 1.0, 5.0
_SMALLEST_LENGTH = 1e-10
_REWEIGHTINGS = 2


class Limits(NamedTuple):
    """For each of a scheme's constants, how far `shifted` may move it. A held one has no room."""

    lower: np.ndarray
    upper: np.ndarray
    spread: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return self.lower < self.upper


def shifted(scheme: Scheme, shift: Numbers, xp: ModuleType = jnp) -> Scheme:
    """The scheme with each constant times exp(shift). The last shift is that of z0h/z0m."""
    start = scheme.closure.constants
    constants = {
        name: xp.where(value == 0, own, value * xp.exp(own))[()]
        for (name, value), own in zip(start.items(), shift[:-2], strict=True)
    }
    z0m, z0h = scheme.roughness.z0m, scheme.roughness.z0h
    lengths = z0m * xp.exp(shift[-2]), z0h * xp.exp(shift[-2] + shift[-1])
    return with_lengths(Scheme(scheme.closure.replace(**constants), scheme.roughness), *lengths)


def with_lengths(scheme: Scheme, z0m: Any, z0h: Any) -> Scheme:
    """The scheme with other constant roughness lengths."""
    return eqx.tree_at(lambda x: (x.roughness.z0m, x.roughness.z0h), scheme, (z0m, z0h))


def free_names(closure: Closure, free: Sequence[str] | None, also: Sequence[str] = ()) -> list[str]:
    """The closure's constants to fit: by default those of the sides that have no network."""
    usual = [
        name
        for name, path in closure._paths().items()
        if name not in HELD_BY_DEFAULT and not learned_sides(getattr(closure, path[0]))
    ]
    parts, keys = (
        (usual if free is None else free, also),
        [Key(x, Role.CLOSURE) for x in closure.constants],
    )
    asked = [name for part in parts for name in ([part] if isinstance(part, str) else part)]
    return [keys[i].name for name in asked for i in resolve(name, keys)]


def limits_of(scheme: Scheme, records: BulkRecords, free: Sequence[str]) -> Limits:
    """z0m is free unless every site gave its own, and z0h wherever the surface's value is used."""
    rows: list[Any] = [
        (-5.0 * (value != 0), 5.0, _CONSTANT_SPREAD) if name in free else (0, 0, 1)
        for name, value in scheme.closure.constants.items()
    ]
    z0m, z0h = scheme.roughness.z0m, scheme.roughness.z0h
    largest = np.log(max(0.5 * records.z.min() / z0m, 1))
    own = min(np.log(_SMALLEST_LENGTH / z0m), -1), largest, _LENGTH_SPREAD
    rows.append(own if np.isnan(records.z0m).any() else (0, 0, 1))
    # z0h/z0m may lie between exp(-25), as over towns, and exp(7), as over smooth ice.
    ratio = np.log(z0h / z0m)
    own = min(-25 - ratio, 0), max(7 - ratio, 0), _LENGTH_SPREAD
    rows.append(own if np.isnan(records.theta.z_low).any() else (0, 0, 1))
    return Limits(*np.array(rows, float).T)


def mean_squares(errors: Any, measured: Numbers, weight: Any) -> tuple[Any, Any]:
    """For each flux: its mean square error, and the share of the weight in which it is measured."""
    counted = weight @ measured
    return (weight @ errors**2 + 1e-30) / (counted + 1e-30), counted / weight.sum()


@jax.jit
def _linearised(scheme: Scheme, shift: Array, records: BulkRecords) -> tuple[Array, Array, Array]:
    """The errors' slopes in the shift, the errors and the fluxes."""

    def errors(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        both = errors_and_fluxes(shifted(scheme, shift), records)
        return both[0], both

    slopes, both = jax.jacfwd(errors, has_aux=True)(shift)
    return slopes, *both


class Fitted(NamedTuple):
    """The `shift` of a scheme's constants at the least error, and the fluxes there."""

    shift: np.ndarray
    fluxes: np.ndarray
    converged: bool
    undetermined: tuple[str, ...]


def fit_constants(
    scheme: Scheme, records: BulkRecords, weight: np.ndarray, limits: Limits
) -> Fitted:
    """Minimise the squared errors of all fluxes, each over its own mean square error."""
    names, free = np.array(list(scheme.constants)), limits.free
    if not scheme._is_trained:
        # Untrained networks change nothing, and the scheme without them compiles much faster.
        lengths = Roughness(z0m=float(scheme.roughness.z0m), z0h=float(scheme.roughness.z0h))
        scheme = Scheme(preset_of(scheme.closure), lengths)
    scheme = cast_floats(Scheme(anonymous(scheme.closure), scheme.roughness), np.float64)
    measured, shift = np.isfinite(records.fluxes), np.zeros(len(free))
    used = measured & (weight > 0)[:, None]
    latest: dict[bytes, Any] = {}

    def linearised(own: np.ndarray) -> tuple[np.ndarray, ...]:
        if own.tobytes() not in latest:
            trial = np.zeros(len(free))
            trial[free] = own
            latest.clear()
            latest[own.tobytes()] = in_chunks(
                lambda x: _linearised(scheme, trial, x), records, CHUNK
            )
        return latest[own.tobytes()]

    def residuals(own: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return np.append(linearised(own)[1][used] * precision, own / limits.spread[free])

    def slopes(own: np.ndarray, precision: np.ndarray) -> np.ndarray:
        rows = linearised(own)[0][used][:, free] * precision[:, None]
        return np.vstack([np.nan_to_num(rows), np.diag(1 / limits.spread[free])])

    if not free.any():
        return Fitted(shift, linearised(shift[free])[2], True, ())
    bounds = limits.lower[free], limits.upper[free]
    for _ in range(_REWEIGHTINGS):
        squares = mean_squares(linearised(shift[free])[1], measured, weight)[0]
        precision = np.sqrt(weight[:, None] / squares)[used]
        found = optimize.least_squares(
            residuals, shift[free], slopes, bounds, "dogbox", ftol=1e-6, args=(precision,)
        )
        shift[free] = found.x
    stderr = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    vague = (stderr > limits.spread[free] / 2) | (found.active_mask != 0)
    fluxes = linearised(found.x)[2]
    return Fitted(shift, fluxes, bool(found.success), tuple(names[free][vague].tolist()))
