"""The coupled equations of moist air, roughness, gusts and skin, as a fixed point at one point."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._numerics.elementary import inverse_sqrt
from jaxsl._numerics.implicit import Unknowns
from jaxsl._numerics.newton import ZETA_KNEE, Axis, Stage, in_line
from jaxsl.closures._closure import Closure
from jaxsl.physics.constants import HEAT_CAPACITY
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._integrals import Integrals
from jaxsl.surface._points import Guess
from jaxsl.surface.coupled._cool_skin import Skin
from jaxsl.surface.coupled._ground import Ground
from jaxsl.surface.roughness._momentum import MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness

SLOWEST_SPEED = 1e-6
# A modelled roughness is held here while iterating; a root that needs more is no solution.
_LARGEST_RATIO = 0.5

# In these coordinates the equations are nearly linear, even in very stable air.
ZETA_AXIS = Axis(knee=ZETA_KNEE, flattest=0.02)
_USTAR_AXIS = Axis(knee=0.0, flattest=0.05)
_BOOST_AXIS = Axis(knee=0.0, flattest=0.2)
_DEPRESSION_AXIS = Axis(knee=math.inf, flattest=0.05)
_GROUND_AXIS = Axis(knee=math.inf, flattest=0.05, unit=10.0)
_THICKNESS_AXIS = Axis(knee=0.0, flattest=0.2)


class Turbulence(NamedTuple):
    """The unknowns by name. Those that a problem lacks are None.

    They are in the order of elimination: each is easily found once the later ones are fixed.
    """

    ustar: Array
    boost: Array | None  # This is the wind over the neutral wind, if that is what was given.
    depression: Array | None  # This is how much cooler the skin is than `air.theta_surface`, in K.
    zeta: Array
    thickness: Array | None

    @property
    def unknowns(self) -> Unknowns:
        return tuple(value for value in self if value is not None)


class Rain(NamedTuple):
    """Drops that fall at the wet-bulb temperature of air with this temperature and humidity."""

    conductance: Array  # This is in W/(m2 K).
    temperature: Array
    q: Array
    is_known: Array


class SurfaceAir(eqx.Module):
    """What turns scales into fluxes; the root does not depend on it."""

    u: Array
    v: Array
    theta_surface: Array
    q_surface: Array
    density: Array
    latent_heat: Array
    pressure: Array
    heat_capacity: Values = HEAT_CAPACITY
    rain: Rain | None = None
    scheme: str | None = eqx.field(default=None, static=True)
    # A scheme is extrapolated beyond this wind.
    highest_wind: float | None = eqx.field(default=None, static=True)


class Geometry(NamedTuple):
    """Heights above the displacement, and roughness. None repeats the field before it."""

    height: Array
    height_h: Array
    height_q: Array | None
    z0m: Array | MomentumRoughness
    z0h: Array | ScalarRoughness | None
    z0q: Array | None

    @property
    def levels(self) -> tuple[Array, Array, Array]:
        """The heights of the wind, the temperature and the humidity."""
        return self.height, self.height_h, self.height_h if self.height_q is None else self.height_q

    @property
    def modelled(self) -> tuple[bool, bool, bool]:
        """Which of the three roughness lengths depend on the flow."""
        momentum = isinstance(self.z0m, MomentumRoughness)
        heat = momentum if self.z0h is None else isinstance(self.z0h, ScalarRoughness)
        return momentum, heat, heat and self.z0q is None

    def fits(self, lengths: tuple[Array, Array, Array]) -> Array:
        """Whether every modelled roughness is positive, and well below its level."""
        fits = jnp.asarray(True)
        for length, height, modelled in zip(lengths, self.levels, self.modelled, strict=True):
            fits &= (length > 0) & (length < _LARGEST_RATIO * height) if modelled else True
        return fits


class Transfer(NamedTuple):
    """The profiles at given values of the unknowns."""

    lengths: tuple[Array, Array, Array]
    momentum: Array  # F_m
    heat: Array  # kappa/F_h
    moisture: Array  # kappa/F_q
    theta_star: Array
    q_star: Array
    buoyancy: Array  # This is the buoyancy scale, in m/s2.
    speed: Array
    wind: Array
    depression: Array | None  # With a `Ground`, this has had one step toward its balance.
    q_step: Array


class Equations(eqx.Module):
    """One problem at each point. Steps are the air's value less the surface's."""

    closure: Closure
    integrals: Integrals
    geometry: Geometry
    air: SurfaceAir
    wind: Array
    theta_step: Array
    q_step: Array | None  # This is None in dry air.
    viscosity: Array
    gravity: Array
    buoyancy_per_theta: Array
    buoyancy_per_q: Array
    gustiness: Gustiness | None
    skin: Skin | None
    status: Array
    ground: Ground | None = None
    least_speed: float = eqx.field(default=SLOWEST_SPEED, static=True)
    wind_is_neutral: bool = eqx.field(default=False, static=True)

    def _present(self, *values: Any) -> tuple[Any, ...]:
        """Of one value for each field of `Turbulence`, those of this problem's unknowns."""
        has_skin, has_ground = self.skin is not None, self.ground is not None
        present = True, self.wind_is_neutral, has_skin or has_ground, True, has_skin
        return tuple(value for value, has in zip(values, present, strict=True) if has)

    def named(self, unknowns: Unknowns) -> Turbulence:
        found = dict(zip(self._present(*Turbulence._fields), unknowns, strict=True))
        return Turbulence(**dict.fromkeys(Turbulence._fields) | found)  # type: ignore[arg-type]

    @property
    def axes(self) -> tuple[Axis, ...]:
        depression = _DEPRESSION_AXIS if self.ground is None else _GROUND_AXIS
        return self._present(_USTAR_AXIS, _BOOST_AXIS, depression, ZETA_AXIS, _THICKNESS_AXIS)

    @property
    def at_rest(self) -> tuple[float, ...]:
        """Nearly calm air, in which every formula is still harmless."""
        return self._present(1e-6, 1.0, 0.0, 0.1, 5e-4)

    @property
    def mixes_alike(self) -> bool:
        """Whether heat and vapour have one height and one roughness length, and so one profile."""
        geometry = self.geometry
        if geometry.height_q is not None or geometry.z0q is not None:
            return False
        if not isinstance(geometry.z0h, ScalarRoughness):
            return True
        z0h, z0q = geometry.z0h.lengths(self.wind, self.wind)
        return z0h is z0q

    def first_guess(self) -> Unknowns:
        """Neutral air over a skin that is on the thin side."""
        ustar = 0.035 * jnp.sqrt(self.wind**2 + 0.5)
        zero = jnp.zeros_like(ustar)
        depression = zero + 0.2 if self.ground is None else zero
        return self._present(ustar, zero + 1, depression, zero, 1.5e-4 / (ustar + 0.1))

    def guessed(self, guess: Guess) -> tuple[Unknowns, Array]:
        """The unknowns of an earlier result, and where they are usable."""
        cold = self.named(self.first_guess())
        depression, thickness, boost = cold.depression, cold.thickness, cold.boost
        if depression is not None and guess.theta_surface is not None:
            depression = self.air.theta_surface - guess.theta_surface
        if self.skin is not None:
            # A result with no skin has none to tell of.
            known = 0 * guess.ustar if guess.skin_thickness is None else guess.skin_thickness
            thickness = jnp.where(known > 0, known, self.skin.thickest(guess.ustar))
        if boost is not None:
            x = Turbulence(guess.ustar, boost, depression, guess.zeta, thickness)
            boost = self.named(self.sweep(x.unknowns)[0]).boost
        unknowns = Turbulence(guess.ustar, boost, depression, guess.zeta, thickness).unknowns
        return unknowns, functools.reduce(jnp.logical_and, map(jnp.isfinite, unknowns))

    def wind_at(self, x: Turbulence) -> Array:
        return self.wind if x.boost is None else self.wind * x.boost

    def speed_square(self, wind: Array, buoyancy_flux: Array) -> Array:
        """The square of the wind with its gusts, for an upward buoyancy flux."""
        gust = 0.0 if self.gustiness is None else self.gustiness.squared(buoyancy_flux)
        return jnp.maximum(wind**2 + gust, self.least_speed**2)

    def slowness(self, wind: Array, ustar: Array, zeta: Array) -> Array:
        """1 over the wind with its gusts, for the buoyancy flux that ustar and zeta imply."""
        flux = -zeta * ustar**3 * (1 / (self.closure.kappa * self.geometry.height))
        return inverse_sqrt(self.speed_square(wind, flux))

    def _lengths(self, x: Turbulence, stage: Stage) -> tuple[Array, Array, Array]:
        model, scalar, vapor = self.geometry.z0m, self.geometry.z0h, self.geometry.z0q

        if isinstance(model, MomentumRoughness):

            def momentum_length(ustar: Array, zeta: Array, wind: Array = self.wind) -> Array:
                steadiness = wind * self.slowness(wind, ustar, zeta)
                return model.length(ustar, self.viscosity, steadiness, self.gravity)

            moving = () if x.boost is None else (self.wind_at(x),)
            z0m = stage(momentum_length, x.ustar, x.zeta, *moving)
        else:
            z0m = model
        if isinstance(scalar, ScalarRoughness):
            z0h, z0q = scalar.lengths(z0m, z0m * x.ustar * (1 / self.viscosity))
        else:
            z0h = z0q = z0m if scalar is None else scalar
        return z0m, z0h, z0q if vapor is None else vapor

    def _integral(self, index: int, zeta: Array, length: Array, stage: Stage) -> Array:
        """F of the wind, the temperature or the humidity."""
        height = self.geometry.levels[index]
        ratio = length * (1 / height)
        ratio = jnp.minimum(ratio, _LARGEST_RATIO) if self.geometry.modelled[index] else ratio
        return stage(
            lambda *at: self.integrals(self.closure, at[0], height, at[1], index > 0),
            zeta * (1 / self.geometry.height),
            ratio,
        )

    def transfer(self, x: Turbulence, stage: Stage = in_line) -> Transfer:
        """The roughness, the profile integrals and the scales."""
        kappa, lengths, wind = self.closure.kappa, self._lengths(x, stage), self.wind_at(x)
        momentum, *scalars = (
            self._integral(index, x.zeta, lengths[index], stage)
            for index in range(2 if self.mixes_alike else 3)
        )
        heat, moisture = kappa / scalars[0], kappa / scalars[-1]
        q_step = jnp.zeros((), wind.dtype) if self.q_step is None else self.q_step
        depression = x.depression
        if self.ground is not None and depression is not None:
            depression, q_step = self.ground.settled(depression, x.ustar * heat, x.ustar * moisture)
        elif self.skin is not None and depression is not None:
            q_step = q_step + self.skin.q_slope * depression
        theta_star = heat * (
            self.theta_step if depression is None else self.theta_step + depression
        )
        q_star = moisture * q_step
        buoyancy = self.buoyancy_per_theta * theta_star + self.buoyancy_per_q * q_star
        speed = jnp.sqrt(self.speed_square(wind, -x.ustar * buoyancy))
        scales = theta_star, q_star, buoyancy, speed
        return Transfer(lengths, momentum, heat, moisture, *scales, wind, depression, q_step)

    def sweep(self, unknowns: Unknowns, stage: Stage = in_line) -> tuple[Unknowns, Transfer]:
        """The values that the equations imply for the unknowns, each using the newest others."""
        x, kappa = self.named(unknowns), self.closure.kappa
        now = self.transfer(x, stage)
        speed, boost, depression, thickness = now.speed, None, now.depression, None
        if x.boost is not None:
            neutral = self._integral(0, jnp.zeros_like(x.zeta), now.lengths[0], in_line)
            boost = now.momentum / neutral
            speed = jnp.sqrt(self.speed_square(self.wind * boost, -x.ustar * now.buoyancy))
        ustar, slowness = kappa * speed / now.momentum, now.momentum / speed
        zeta = self.geometry.height / kappa * now.buoyancy * slowness * slowness
        if self.skin is not None and x.depression is not None and x.thickness is not None:
            fluxes = -ustar * now.theta_star, -ustar * now.q_star
            depression, thickness = self.skin.balance(x.depression, x.thickness, ustar, *fluxes)
        return Turbulence(ustar, boost, depression, zeta, thickness).unknowns, now

    def can_reverse(self, now: Transfer) -> Array | None:
        """Whether the buoyancy may change sign with zeta; None if it cannot at any point.

        That needs heat and vapour to oppose each other, and to have different profiles.
        """
        if self.q_step is None or self.mixes_alike:
            return None
        _, z0h, z0q = now.lengths
        differ = (self.geometry.levels[2] != self.geometry.height_h) | (z0q != z0h)
        return differ & (now.theta_star * now.q_star < 0)
