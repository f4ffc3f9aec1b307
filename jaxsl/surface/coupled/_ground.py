"""A surface whose temperature is whatever balances its energy."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._numerics.implicit import Unknowns, as_root
from jaxsl.physics import _thermodynamics
from jaxsl.physics.constants import (
    GAS_CONSTANT,
    HEAT_CAPACITY,
    MOLAR_MASS_RATIO,
    STEFAN_BOLTZMANN,
    ZERO_CELSIUS,
)

# One step moves the skin by at most so many K. A root is no step, so this changes none.
_LONGEST_STEP = 40.0
_COLDEST = 100.0  # The formulas end below this, in K. A root there is refused.
_QUARTIC_STEPS = 6


class Ground(NamedTuple):
    """The skin's budget at each point. Its `depression` is the air's theta less its own, in K."""

    theta: Array
    q: Array | None  # This is None in dry air.
    pressure: Array
    density: Array
    ice: Array | None
    absorbed: Array  # This is the radiation that the skin takes up, in W/m2.
    emissivity: Array
    below: tuple[Array, Array]  # The conductance to the ground, and the depression of that.
    before: tuple[Array, Array] | None  # The same for the skin's own state a time step ago.
    resistance: Array
    warmest: Array | None

    def _by_phase(self, formula: functools.partial[Array]) -> Array:
        if self.ice is None:
            return formula(False)
        return jnp.where(self.ice == 1, formula(True), formula(False))

    def latent_heat(self, depression: Array) -> Array:
        heat = functools.partial(_thermodynamics.latent_heat, self.theta - depression)
        return self._by_phase(heat)

    def net_radiation(self, depression: Array) -> Array:
        return self.absorbed - self.emissivity * STEFAN_BOLTZMANN * (self.theta - depression) ** 4

    def ground_flux(self, depression: Array) -> Array:
        return self.below[0] * (self.below[1] - depression)

    def storage(self, depression: Array) -> Array:
        if self.before is None:
            return jnp.zeros_like(depression)
        return self.before[0] * (self.before[1] - depression)

    def available(self, depression: Array) -> Array:
        """What is left for the air and for melting, W/m2."""
        spent = self.ground_flux(depression) + self.storage(depression)
        return self.net_radiation(depression) - spent

    def _stiffness(self, depression: Array) -> Array:
        """How fast that falls as the skin warms, W/(m2 K)."""
        radiative = 4 * STEFAN_BOLTZMANN * self.emissivity * (self.theta - depression) ** 3
        return radiative + self.below[0] + (0.0 if self.before is None else self.before[0])

    def q_step(self, depression: Array, moisture: Array) -> tuple[Array, Array]:
        """The air's humidity less the surface's, and roughly its slope with the depression.

        `moisture` is the air's conductance in m/s, which is in series with the surface's.
        """
        if self.q is None:
            return jnp.zeros_like(depression), jnp.zeros_like(depression)
        celsius = (self.theta - ZERO_CELSIUS) - depression
        saturation = functools.partial(
            _thermodynamics.saturation_at_celsius, celsius, self.pressure
        )
        # Above the boiling point the pores hold pure vapour.
        vapor = jnp.minimum(self._by_phase(saturation), self.pressure)
        saturated = _thermodynamics.specific_humidity(vapor, self.pressure)
        rate = self.latent_heat(depression) / (self.theta - depression) ** 2
        slope = saturated * (MOLAR_MASS_RATIO / GAS_CONSTANT + saturated * (0.378 / GAS_CONSTANT))
        wetness = 1 / (1 + self.resistance * moisture)
        slope = jnp.where(vapor < self.pressure, wetness * slope * rate, 0.0)
        return wetness * (self.q - saturated), slope

    def settled(self, depression: Array, heat: Array, moisture: Array) -> tuple[Array, Array]:
        """The depression and the step in humidity after Newton's step, at these conductances."""
        q_step, q_slope = self.q_step(depression, moisture)
        sensible = self.density * HEAT_CAPACITY * heat
        latent = self.density * self.latent_heat(depression) * moisture
        surplus = self.available(depression) + sensible * depression + latent * q_step
        # These slopes only scale a residual, which changes no derivative of its root.
        stiffness, q_slope = jax.lax.stop_gradient(
            (self._stiffness(depression) + sensible + latent * q_slope, q_slope)
        )
        moved = depression - jnp.clip(surplus / stiffness, -_LONGEST_STEP, _LONGEST_STEP)
        moved = self.held(jnp.minimum(moved, self.theta - _COLDEST))
        return moved, q_step + q_slope * (moved - depression)

    def held(self, depression: Array) -> Array:
        """The depression of a skin that melts rather than grow warmer."""
        if self.warmest is None:
            return depression
        least = self.theta - self.warmest
        return jnp.where(depression <= least, least, depression)

    def laminar(self, wanted: Array) -> Array:
        """The depression with no turbulence, with its derivative where it is `wanted`."""
        fixed = jax.lax.stop_gradient(self)
        # Emission alone, or conduction alone, would need a warmer skin than both together.
        gain, conductance = fixed.available(fixed.theta), fixed._stiffness(fixed.theta)
        emitting = jnp.sqrt(jnp.sqrt(jnp.abs(gain) / (STEFAN_BOLTZMANN * fixed.emissivity)))
        depression = fixed.theta - jnp.fmax(jnp.fmin(emitting, gain / conductance), _COLDEST)
        for _ in range(_QUARTIC_STEPS):
            depression -= fixed.available(depression) / fixed._stiffness(depression)
            depression = jnp.minimum(depression, fixed.theta - _COLDEST)
        return self.held(as_root(_available, self, (depression,), wanted)[0])


def _available(ground: Ground, unknowns: Unknowns) -> Unknowns:
    return (ground.available(*unknowns),)
