"""One record's air, as terms and observables see it.

The unknowns are ustar, b = theta_v_star/(ustar (1 + 0.61 q)), a temperature level, with humidity
q_star/ustar and a humidity level, and then those of the observables. Log-linear profiles are
polynomials in them, and the laminar regime is the plain limit ustar -> 0.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.errors import InputError
from jaxsl._core.validation import is_built_in
from jaxsl.inference.model._model import Model
from jaxsl.inference.model._parts import Part, Term
from jaxsl.inference.model._records import Records
from jaxsl.observations._profiles import MEANS
from jaxsl.physics.constants import GRAVITY, VIRTUAL_COEFFICIENT
from jaxsl.surface.roughness._momentum import MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness

_Tree = TypeVar("_Tree")

USTAR, BUOYANCY = 0, 1
SMALLEST_USTAR = 1e-5


def shaped(part: Part, method: str, answer: Any, like: Array) -> Array:
    """What a part's method returned, in the shape and precision of `like`; or an error."""
    is_number = isinstance(answer, int | float | np.number | np.ndarray | jax.Array)
    if not is_number or jnp.shape(answer) not in ((), like.shape, like.shape[1:]):
        found = f"shape {jnp.shape(answer)}" if is_number else f"a {type(answer).__name__}"
        raise InputError(
            f"{method} of {part.name!r} returned {found}; it must return an array of shape "
            f"{like.shape}, or a scalar, for the one record that it is given"
        )
    return jnp.broadcast_to(jnp.asarray(answer, like.dtype), like.shape)


class Record:
    """What the methods of a `Term` or an `Observable` know of one record. Fits make these.

    Fluxes are those at the surface, positive upward. Heights z are in m above the displacement.

    Attributes:
        ustar: the friction velocity, m/s.
        theta_star: the scale of temperature, K.
        q_star: that of humidity, kg/kg.
        inv_obukhov_length: 1/L, 1/m; positive when stable.
        wtheta: the kinematic heat flux, K m/s.
        wtheta_v: the buoyancy flux, K m/s.
        wq: the moisture flux, m/s kg/kg.
        z0m: the roughness length, m.
        z0h: that for heat; None with no surface values.
        z0q: the same for vapour.
        closure: the stability functions, at their present constants and the record's features.
        wind_direction: degrees from north; NaN if it is missing.
        compass: (8,), weights that interpolate between N, NE, ... NW; 0 with no direction.
        features: (features,), as in `Profiles`.
        ventilation: the measured wind at each thermometer, m/s.
        unknowns: by name, those of each observable.
        own: those of the observable at hand.
    """

    def __init__(self, model: Model, records: Records, unknowns: Array) -> None:
        inputs = records.features if records.tables is None else records.tables
        self.closure = model.closure.with_features(inputs) if inputs.size else model.closure
        self._model, self._records = model, records
        self.wind_direction, self.compass = records.wind_direction, records.compass
        self.features, self.ventilation = records.features, records.ventilation
        # The profiles of scalars count from here. Any height would do.
        self._base = (records.z_lowest - model.d) / 2
        self._known: dict[tuple[str, int], Any] = {}  # See `_sensor_heights`.

        ustar, buoyancy, level, *rest = unknowns
        moisture = (rest.pop(0), rest.pop(0)) if records.is_moist else (0 * ustar,) * 2
        self.unknowns: dict[str, tuple[Array, ...]] = {"theta": (buoyancy, level), "q": moisture}
        scaled = map(jnp.multiply, rest, records.units)
        for part in model.observables:
            self.unknowns[part.name] = tuple(next(scaled) for _ in range(part.whole.unknowns))
        self.own: tuple[Array, ...] = ()

        virtual = 1 + VIRTUAL_COEFFICIENT * records.q
        self.ustar, self.q_star = ustar, moisture[0] * ustar * records.has_moisture
        lightening = VIRTUAL_COEFFICIENT * records.theta / virtual * self.q_star
        self.theta_star = buoyancy * ustar - lightening if records.is_moist else buoyancy * ustar
        self.inv_obukhov_length = self.closure.kappa * GRAVITY / records.theta * buoyancy / ustar
        self.wtheta, self.wq = -ustar * self.theta_star, -ustar * self.q_star
        self.wtheta_v = -virtual * buoyancy * ustar**2

        if isinstance(model.roughness, MomentumRoughness):
            self.z0m = model.roughness.z0m(ustar=ustar, temperature=records.theta)
        else:
            self.z0m = model.roughness[records.site_index]
        for part, hook in self._hooks("roughness"):
            self.z0m = shaped(part, "roughness", hook(self.z0m, self), ustar)
        self.z0h, self.z0q = model.z0h, model.z0h if model.z0q is None else model.z0q
        if isinstance(model.z0h, ScalarRoughness):
            air = {"ustar": ustar, "z0m": self.z0m, "temperature": records.theta}
            self.z0h, self.z0q = model.z0h.z0h_z0q(**air)

    def _hooks(self, method: str) -> list[tuple[Part, Any]]:
        """The terms that have a method of their own by this name, each with that method."""
        bound = [(part, getattr(part.whole, method)) for part in self._model.terms]
        return [(part, own) for part, own in bound if overrides(part.whole, method)]

    def flux_shares(self, z: Array) -> tuple[Array, Array]:
        """The local fluxes over their surface values, under all terms.

        Args:
            z: heights.

        Returns:
            The shares of ustar, and of the fluxes of scalars, like z.
        """
        if ("shares", id(z)) in self._known:
            return self._known["shares", id(z)]
        z = jnp.maximum(z, 0.0)
        friction = scalar = jnp.ones_like(z)
        for part, hook in self._hooks("fluxes"):
            if not (isinstance(own := hook(z, self), tuple | list) and len(own) == 2):
                raise InputError(f"fluxes of {part.name!r} must return a pair: ustar's, a scalar's")
            friction *= shaped(part, "fluxes", own[0], z)
            scalar *= shaped(part, "fluxes", own[1], z)
        return friction, scalar

    def _middle(self, z: Array) -> Array:
        """Halfway to z. A fitted change of the fluxes is not extrapolated above the tower."""
        return jnp.minimum(z, self._records.z_top - self._model.d) / 2

    def _additions(self, z: Array, heat: bool) -> Any:
        """What the sublayer and local scaling add to F_m, or to F_h.

        The change of the gradient vanishes at the ground, so the midpoint rule in z integrates it.
        That is exact to first order in z/h under log-linear functions.
        """
        model, inv_length, total = self._model, self.inv_obukhov_length, 0.0
        if model.sublayer is not None:
            both = model.sublayer.addition(self.closure, height=z, inv_obukhov_length=inv_length)
            total = both[heat]
        if not (self._hooks("fluxes") or self._hooks("stability")):
            return total
        middle = self._middle(z)
        friction, scalar = self._known.get(("below", id(z))) or self.flux_shares(middle)
        local = middle * inv_length * scalar / friction**3
        for part, hook in self._hooks("stability"):
            local = shaped(part, "stability", hook("theta" if heat else "wind", local, self), local)
        phi = self.closure.phi_h if heat else self.closure.phi_m
        changed, unchanged = phi(jnp.stack([local, middle * inv_length]))
        return total + 2 * ((scalar / friction if heat else friction) * changed - unchanged)

    def wind_profile(self, z: Array) -> Array:
        """The wind over ustar, under all terms that change the air.

        Args:
            z: heights.

        Returns:
            F_m/kappa, like z; it starts from 0 at z0m.
        """
        layer = self.closure.layer_m(z * self.inv_obukhov_length, jnp.minimum(self.z0m / z, 1.0))
        return (layer + self._additions(z, False)) / self.closure.kappa

    def scalar_profile(self, z: Array) -> Array:
        """The rise of temperature over theta_star, under all terms that change the air.

        Args:
            z: heights.

        Returns:
            F_h/kappa, like z, from a height that is the same throughout the record.
        """
        if ("profile", id(z)) in self._known:
            return self._known["profile", id(z)]
        layer = self.closure.layer_h(z * self.inv_obukhov_length, self._base / z)
        return (layer + self._additions(z, True)) / self.closure.kappa

    def surface_step(self, length: Any) -> Array:
        """`scalar_profile` at the surface.

        Args:
            length: the scalar's roughness length, m.

        Returns:
            A scalar, which is negative.
        """
        zeta = self._base * self.inv_obukhov_length
        return -self.closure.layer_h(zeta, length / self._base) / self.closure.kappa

    def _sensor_heights(self) -> dict[str, Array]:
        """The heights by variable. The methods' answers for these very arrays are found here.

        That takes one pass over all sensors, which compiles much sooner than one for each variable.
        """
        records, z = self._records, self._records.z - self._model.d
        rows = {name: records.rows(name) for name, _ in records.layout}
        rows["theta and q"] = slice(rows["theta"].start, rows["q"].stop)
        heights = {name: z[own] for name, own in rows.items()}
        is_mean = np.isin(records.variables, MEANS).reshape(-1, *[1] * (z.ndim - 1))
        friction, scalar = self.flux_shares(jnp.where(is_mean, self._middle(z), z))
        for name, own in rows.items():
            kind = "below" if name in (*MEANS, "theta and q") else "shares"
            self._known[kind, id(heights[name])] = friction[own], scalar[own]
        both = jnp.split(self.scalar_profile(heights["theta and q"]), [len(heights["theta"])])
        self._known |= {
            ("profile", id(heights[k])): x for k, x in zip(MEANS[1:], both, strict=True)
        }
        return heights


def over_records(
    function: Callable[..., _Tree], model: Model, records: Records, unknowns: Array, *more: Any
) -> _Tree:
    """`function(record, *more)` for every record, along the last axis.

    The built-in parts broadcast over that axis, which compiles and runs faster than `vmap`.
    """

    def of_one(records: Records, unknowns: Array, *more: Any) -> _Tree:
        return function(Record(model, records, unknowns), *more)

    has_inputs = records.features.size or records.tables is not None
    if has_inputs or not all(is_built_in(part.whole) for part in model.own_parts):
        # A traced index cannot reach into an array of NumPy.
        model = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, model)
        return jax.vmap(of_one, -1, -1)(records, unknowns, *more)
    return of_one(records, unknowns, *more)


def roughness_length(model: Model, records: Records, unknowns: Array) -> Array:
    """z0m of each record."""
    return over_records(lambda record: record.z0m, model, records, unknowns)


def overrides(term: Term, method: str) -> bool:
    """Whether a term has a method of its own by this name."""
    return any(method in vars(base) for base in type(term).__mro__ if base is not Term)
