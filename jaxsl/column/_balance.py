"""A lower boundary whose temperature follows from its energy balance."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxsl._core.arrays import Values
from jaxsl._core.status import Status, has_answer
from jaxsl.closures._closure import Closure
from jaxsl.column._fields import per_column, rising
from jaxsl.column._forcing import interpolate
from jaxsl.column._grid import Grid
from jaxsl.column._physics import Sounding, State, Surface, SurfaceExchange, is_kelvin
from jaxsl.physics import _thermodynamics
from jaxsl.physics.constants import HEAT_CAPACITY, STANDARD_PRESSURE
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface.coupled._balance import solve_energy_balance
from jaxsl.surface.roughness._momentum import MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness

_CHANGING = "shortwave", "longwave", "ground_temperature", "surface_resistance"
_FIXED = "albedo", "emissivity", "ground_conductance", "max_temperature", "pressure", "gustiness"
_TERMS = "net_radiation", "sensible_heat_flux", "latent_heat_flux", "ground_heat_flux", "melt"


class SurfaceBalance(Surface):
    """Ground whose skin balances its energy at every stage, by `jaxsl.solve_energy_balance`.

    The fields are that function's arguments. The first four may have a value at each `time`, and
    are linear between and constant outside. The skin stores no heat, and of several roots takes
    the one nearest neutral. `Run.surface` has its temperature and the terms of its balance.

    The column's air has one density and one latent heat, those at the first `ground_temperature`,
    so that it gains just the energy that the skin gives up.

    Attributes:
        shortwave, longwave: downward, W/m2.
        ground_temperature: K.
        surface_resistance: to vapour, s/m, finite. Nothing evaporates in a dry run.
        time: seconds from the start, increasing. Leave it out for constants.
        albedo, emissivity, ground_conductance, max_temperature, ice, pressure: one value a column.
        z0m, z0h: lengths in m, or roughness models. All columns share a model of your own.
        gustiness: a `jaxsl.Gustiness`, by default with its own defaults; or None.
        steps: so many of Newton's steps and no search, so that an accelerator never waits.
    """

    shortwave: Values = per_column("times", kw_only=True)
    longwave: Values = per_column("times", kw_only=True)
    ground_temperature: Values = per_column("times", valid=is_kelvin, fallback=290.0, kw_only=True)
    surface_resistance: Values = per_column("times", default=0.0, kw_only=True)
    time: Values = per_column("times", valid=rising, default=0.0, kw_only=True)
    albedo: Values = per_column(kw_only=True)
    emissivity: Values = per_column(kw_only=True)
    ground_conductance: Values = per_column(kw_only=True)
    max_temperature: Values | None = per_column(default=None, kw_only=True)
    ice: Values = per_column(default=0.0, kw_only=True)
    pressure: Values = per_column(
        valid=lambda x: x >= 1e4, fallback=1e5, default=STANDARD_PRESSURE, kw_only=True
    )
    z0m: Values | MomentumRoughness = per_column(kw_only=True)
    z0h: Values | ScalarRoughness | None = per_column(default=None, kw_only=True)
    gustiness: Gustiness | None = per_column(default_factory=Gustiness, kw_only=True)
    steps: int | None = eqx.field(default=None, static=True, kw_only=True)

    def prepare(self, closure: Closure, grid: Grid) -> Surface:
        return _Balancing(self, closure)


class _Balancing(Surface):
    given: Any
    closure: Closure

    def __call__(self, air: Sounding) -> SurfaceExchange:
        given = self.given
        changing: dict[str, Any] = {
            name: interpolate(given.time, getattr(given, name), air.time) for name in _CHANGING
        }
        found = solve_energy_balance(
            self.closure,
            wind=air.wind,
            theta=air.theta[0],
            q=None if air.q is None else air.q[0],
            z=air.grid.centres[0],
            steps=given.steps,
            **changing,
            **{name: getattr(given, name) for name in (*_FIXED, "ice", "z0m", "z0h")},
        )
        is_solved = has_answer(found.status) | (found.status == Status.DECOUPLED)

        def finite(name: str) -> Any:
            return jnp.where(is_solved, getattr(found, name), 0.0)

        reference = given.ground_temperature[0]
        density = _thermodynamics.air_density(reference, 0.0, given.pressure)
        heats = (_thermodynamics.latent_heat(reference, ice) for ice in (True, False))
        latent_heat = jnp.where(given.ice == 1, *heats)
        report = {name: finite(name) for name in ("theta_surface", *_TERMS)}
        speed, moist = finite("speed"), air.q is not None
        drag = finite("drag_coefficient") * speed
        # The skin gives way to the air, so the air's own conductances bound the fluxes' slopes.
        heat, vapor = finite("heat_coefficient") * speed, finite("moisture_coefficient") * speed
        return SurfaceExchange(
            ustar=finite("ustar"),
            wtheta=report["sensible_heat_flux"] / (density * HEAT_CAPACITY),
            wq=report["latent_heat_flux"] / (density * latent_heat) if moist else None,
            status=found.status,
            drag=drag,
            damping=State(u=2 * drag, v=2 * drag, theta=heat, q=vapor if moist else None),
            report=report,
        )
