"""What a record's sensors should read, given its own unknowns and the shared constants.

The unknowns are ustar, b = theta_v_star/(ustar (1 + 0.61 q)), a temperature level and, with
humidity, q_star/ustar and a humidity level. Log-linear profiles are polynomials in them, and the
laminar regime is the plain limit ustar -> 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl.closures._closure import Closure
from jaxsl.inference.model._flaws import (
    Flaws,
    cup_reading,
    flux_shares,
    layer_change,
    screen_heating,
)
from jaxsl.inference.model._records import Records
from jaxsl.observations._profiles import FLUXES, SURFACE
from jaxsl.physics.constants import GRAVITY, VIRTUAL_COEFFICIENT
from jaxsl.surface.roughness._momentum import MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness

_Tree = TypeVar("_Tree")

USTAR, BUOYANCY = 0, 1
SMALLEST_USTAR = 1e-5


class Model(eqx.Module):
    """Everything that records share. Empty offsets or gains stand for none."""

    closure: Closure
    roughness: Any  # These are lengths, chosen by `Records.site_index`, or a roughness model.
    d: Any
    theta_offsets: Any
    q_offsets: Any
    gains: Any
    sublayer: Any = None
    flaws: Flaws | None = None
    z0h: Any = None  # This is a length or a roughness model, where surface values are used.
    z0q: Any = None  # None stands for that of `z0h`.
    theta_surface_offsets: Any = None
    q_surface_offsets: Any = None


def anonymous(closure: Closure) -> Closure:
    """The closure without its name, so that closures of one form share compiled programs."""
    return Closure(closure.unstable, closure.stable, kappa=closure.kappa, prandtl=closure.prandtl)


class RecordScales(NamedTuple):
    """The surface-layer scales and fluxes of a record."""

    ustar: Array
    theta_star: Array
    q_star: Array
    inv_obukhov_length: Array
    wtheta: Array
    wtheta_v: Array
    wq: Array


def _kappa(closure: Closure, features: Array) -> Any:
    """Von Karman's constant of one record, or of each; a learned closure's features may move it."""
    if not features.size or closure._log_neutral() is None:
        return closure.kappa
    return jnp.vectorize(lambda own: closure.with_features(own).kappa, signature="(n)->()")(
        features.T
    )


def scales(model: Model, records: Records, unknowns: Array) -> RecordScales:
    """The scales that the unknowns stand for."""
    ustar, buoyancy = unknowns[USTAR], unknowns[BUOYANCY]
    q_star = unknowns[3] * ustar * records.has_moisture if records.is_moist else 0 * ustar
    virtual = 1 + VIRTUAL_COEFFICIENT * records.q
    theta_star = buoyancy * ustar - VIRTUAL_COEFFICIENT * records.theta / virtual * q_star
    inv_length = (
        _kappa(model.closure, records.features) * GRAVITY / records.theta * buoyancy / ustar
    )
    wtheta_v = -virtual * buoyancy * ustar**2
    return RecordScales(
        ustar, theta_star, q_star, inv_length, -ustar * theta_star, wtheta_v, -ustar * q_star
    )


def roughness_length(model: Model, records: Records, ustar: Array) -> Array:
    """z0m of each record."""
    if isinstance(model.roughness, MomentumRoughness):
        return model.roughness.z0m(ustar=ustar, temperature=records.theta)
    length = model.roughness[records.site_index]
    if model.flaws is None:
        return length
    return length * jnp.exp(model.flaws.rose @ records.compass)


def scalar_lengths(model: Model, records: Records, ustar: Array) -> tuple[Any, Any]:
    """z0h and z0q, as scalars or for each record."""
    if isinstance(model.z0h, ScalarRoughness):
        z0m = roughness_length(model, records, ustar)
        return model.z0h.z0h_z0q(ustar=ustar, z0m=z0m, temperature=records.theta)
    return model.z0h, model.z0h if model.z0q is None else model.z0q


def _profiles(model: Model, record: Records, unknowns: Array) -> tuple[Array, ...]:
    closure = model.closure
    if record.features.size:
        closure = closure.with_features(record.features)
    s = scales(model, record, unknowns)

    inv_length = s.inv_obukhov_length

    def additions(height: Array, heat: bool) -> Array | float:
        total: Array | float = 0.0
        if model.sublayer is not None:
            both = model.sublayer.addition(closure, height=height, inv_obukhov_length=inv_length)
            total += both[heat]
        if model.flaws is not None:
            # The fitted divergence is not extrapolated above the tower.
            seen = jnp.minimum(height, record.z_top - model.d)
            total += layer_change(model.flaws, closure, seen, s.ustar, inv_length, heat)
        return total

    height = record.z_wind - model.d
    ratio = jnp.minimum(roughness_length(model, record, s.ustar) / height, 1.0)
    momentum = closure.layer_m(height * inv_length, ratio) + additions(height, False)

    height = jnp.concatenate([record.z_theta, record.z_q]) - model.d
    base = (record.z_lowest - model.d) / 2  # The levels hold here; any height would do.
    heat = closure.layer_h(height * inv_length, base / height) + additions(height, True)
    heat /= closure.kappa
    split, levels = len(record.z_theta), (unknowns[2], unknowns[4] if record.is_moist else 0.0)

    surface = []
    lengths = scalar_lengths(model, record, s.ustar)
    for name, level, scale, length in zip(
        SURFACE, levels, (s.theta_star, s.q_star), lengths, strict=True
    ):
        shape = record.observed[record.rows(name)].shape
        if shape[0] and length is not None:
            level -= scale / closure.kappa * closure.layer_h(base * inv_length, length / base)
        surface.append(jnp.broadcast_to(level, shape))
    return (
        s.ustar / closure.kappa * momentum,
        levels[0] + s.theta_star * heat[:split],
        levels[1] + s.q_star * heat[split:],
        *surface,
    )


def profiles(model: Model, records: Records, unknowns: Array) -> tuple[Array, ...]:
    """The true wind, theta and q at a record's heights, and then theta and q at the surface.

    The scalars are departures from the record's mean.
    """
    if not records.features.size:
        return _profiles(model, records, unknowns)
    return jax.vmap(functools.partial(_profiles, model), -1, -1)(records, unknowns)


def _with_offsets(values: Array, offsets: Any) -> Array:
    return values if offsets is None or not offsets.size else values + offsets[:, None]


def readings(model: Model, records: Records, unknowns: Array) -> Array:
    """What every sensor should read, like `records.observed`."""
    wind, theta, q, theta_surface, q_surface = profiles(model, records, unknowns)
    s, names = scales(model, records, unknowns), records.variables
    names = names[np.isin(names, FLUXES)]
    fluxes = jnp.reshape(jnp.array([getattr(s, name) for name in names]), records.z_flux.shape)
    if (flaws := model.flaws) is not None:
        wind = cup_reading(flaws, wind, s.ustar, s.inv_obukhov_length)
        theta += screen_heating(flaws, s.wtheta, records.ventilation)
        height = jnp.maximum(records.z_flux - model.d, 0.0)
        friction, scalar = flux_shares(flaws, height, s.ustar, s.inv_obukhov_length)
        fluxes *= flaws.flux_gains[:, None] * jnp.where(names[:, None] == "ustar", friction, scalar)
    rows = [
        wind * model.gains[:, None] if model.gains.size else wind,
        _with_offsets(theta, model.theta_offsets),
        _with_offsets(q, model.q_offsets),
        fluxes,
        _with_offsets(theta_surface, model.theta_surface_offsets),
        _with_offsets(q_surface, model.q_surface_offsets),
    ]
    # A CPU kernel that both computes and joins the rows branches at each element, which is slow.
    return jnp.concatenate([jax.lax.optimization_barrier(row) for row in rows])


def residuals(model: Model, records: Records, unknowns: Array) -> Array:
    """Observed less fitted, in error sizes; 0 where missing."""
    misfit = records.observed - records.bias - readings(model, records, unknowns)
    return jnp.where(records.precision > 0, misfit, 0.0) * records.precision


def record_costs(misfits: Array, tail: Array | float) -> Array:
    """Minus the log of Student's density with 1/tail degrees of freedom, less its constant."""
    return (1 + tail) / (2 * tail) * jnp.log1p(tail * misfits**2).sum(axis=0)


def robust_weights(misfits: Array, tail: Array | float) -> Array:
    """The slope of the cost over the residual: 1 for least squares, small for an outlier."""
    return (1 + tail) / (1 + tail * misfits**2)


def information_share(tail: Any) -> Any:
    """Student's t carries (nu + 1)/(nu + 3) of the information that its weights suggest."""
    return (1 + tail) / (1 + 3 * tail)


def with_jacobian(function: Callable[[Array], _Tree], point: Array) -> tuple[_Tree, _Tree]:
    """A function's value, and its derivatives along the first axis of `point`, stacked first."""
    basis = np.eye(len(point), dtype=point.dtype).reshape(-1, len(point), *[1] * (point.ndim - 1))

    def along(direction: Any) -> tuple[_Tree, _Tree]:
        return jax.jvp(function, (point,), (jnp.broadcast_to(direction, point.shape),))

    return jax.vmap(along, out_axes=(None, 0))(basis)
