"""The diurnal warm layer: the top metres of the sea, which keep the day's heat in light wind."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values, array_function
from jaxsl._core.serialization import exportable
from jaxsl._core.validation import Validator
from jaxsl.closures.forms._functions import power_from_zero
from jaxsl.physics.constants import SEA_DENSITY, SEA_HEAT_CAPACITY, SHORTWAVE_RANGE
from jaxsl.surface.sea._inputs import gravity_at, ocean_expansion

# Each band of sunlight has a share, and a depth in m over which it fades.
_BANDS = ((0.28, 0.014), (0.27, 0.357), (0.45, 12.82))
# These are the shares of sunlight that COARE counts before the layer forms, and once it has gone.
_FIRST_SHARE, _SPENT_SHARE = 0.5, 0.75
_DEPTH_SWEEPS = 5


class Constants(eqx.Module):
    """The constants of COARE's warm layer (Fairall et al. 1996), each > 0.

    Attributes:
        richardson: the critical bulk Richardson number, at which the layer deepens.
        deepest: its greatest depth, m.
        onset: the net heating at which it starts, W/m2.
        least_stress: N/m2.
    """

    richardson: Values = 0.65
    deepest: Values = 19.0
    onset: Values = 50.0
    least_stress: Values = 0.002


@exportable
class WarmLayer(NamedTuple):
    """The layer at one time. `WarmLayer()` is a mixed sea, as at dawn.

    Attributes:
        warming: of the top of the layer over the water beneath it, K.
        depth: over which that falls linearly to nothing, m.
        current: of the top of the layer, along the wind, m/s.
        heat: gained since the layer formed, J/m2.
        momentum: gained since then, N s/m2; 0 until it forms.
        absorbed: the share of the net sunlight that the layer keeps.
    """

    warming: Values = 0.0
    depth: Values = 19.0
    current: Values = 0.0
    heat: Values = 0.0
    momentum: Values = 0.0
    absorbed: Values = _FIRST_SHARE

    def above(self, depth: Values) -> Array:
        """How much warmer the top of the layer is than a thermometer.

        Args:
            depth: of the thermometer, m, >= 0.

        Returns:
            The difference in K, to be added to its reading.
        """
        return jnp.minimum(depth / self.depth, 1.0) * self.warming


def _absorbed(depth: Array) -> Array:
    """The mean share of sunlight that is absorbed above each level of a layer."""
    return 1 + sum(share * fade * jnp.expm1(-depth / fade) for share, fade in _BANDS) / depth


def step(
    state: WarmLayer,
    *,
    seconds: Values,
    stress: Values,
    net_shortwave: Values,
    cooling: Values,
    sea_temperature: Values,
    latitude: Values = 45.0,
    constants: Constants | None = None,
) -> WarmLayer:
    """The warm layer a little later (Price et al. 1986; Fairall et al. 1996), as in COARE 3.6.

    It is a pure function, and its arguments broadcast. Start from `WarmLayer()` again each night.

    Args:
        state: the layer at the start of the step.
        seconds: the length of the step, 0 to 86,400.
        stress: of the wind, N/m2, 0 to 100.
        net_shortwave: the sunlight that enters the sea, W/m2, -50 to 2500.
        cooling: the upward sum of the net thermal radiation and of the sensible, latent and rain
            heat fluxes, W/m2, within +-5000.
        sea_temperature: K, 150 to 500.
        latitude: degrees, for gravity.
        constants: other values than COARE's.

    Returns:
        The layer at the end of the step; NaN where an input is outside its range.

    >>> from jaxsl import warm_layer
    >>> noon = {"stress": 0.01, "net_shortwave": 900.0, "cooling": 150.0, "sea_temperature": 302.0}
    >>> layer = warm_layer.step(warm_layer.WarmLayer(), seconds=3600.0, **noon)
    >>> print(f"{layer.warming:.2f} K over {layer.depth:.1f} m")
    0.39 K over 1.4 m
    """
    forcing = seconds, stress, net_shortwave, cooling, sea_temperature, latitude
    return _step(Constants() if constants is None else constants, _Held(state), *forcing)


class _Held(eqx.Module):
    """A state in the form that `array_function` casts to the precision of the other arguments."""

    state: WarmLayer


@array_function
def _step(
    constants: Constants,
    held: _Held,
    seconds: Values,
    stress: Values,
    net_shortwave: Values,
    cooling: Values,
    sea_temperature: Values,
    latitude: Values,
) -> WarmLayer:
    check = Validator()
    c = jax.tree.map(check.positive, constants)
    old = jax.tree.map(lambda x, blank: check.admit(x, True, blank), held.state, WarmLayer())
    seconds, stress = check.between(seconds, 0, 86400), check.between(stress, 0, 100)
    sunlight, cooling = check.between(net_shortwave, *SHORTWAVE_RANGE), check.signed(cooling, 5000)
    expansion = jnp.maximum(ocean_expansion(check.temperature(sea_temperature)), 1e-6)
    lift = expansion * gravity_at(check.signed(latitude, 90))
    mixing = jnp.sqrt(2 * c.richardson * SEA_HEAT_CAPACITY / (lift * SEA_DENSITY))

    def heat_with(share: Values) -> Array:
        return (sunlight * share - cooling) * seconds + old.heat

    is_on = (old.momentum > 0) | ((old.absorbed * sunlight - cooling >= c.onset) & (seconds > 0))
    momentum = jnp.where(is_on, old.momentum + jnp.maximum(stress, c.least_stress) * seconds, 1.0)
    # The layer is as deep as keeps its Richardson number critical, and a deeper one keeps more sun.
    depth = jnp.where(old.momentum > 0, old.depth, c.deepest)
    for _ in range(_DEPTH_SWEEPS):
        share = _absorbed(depth)
        is_warm = heat_with(share) > 0
        critical = mixing * momentum / jnp.sqrt(jnp.where(is_warm, heat_with(share), 1.0))
        depth = jnp.where(is_warm, jnp.minimum(critical, c.deepest), depth)
    is_spent = heat_with(old.absorbed) <= 0
    depth, share = jnp.where(is_spent, c.deepest, depth), jnp.where(is_spent, _SPENT_SHARE, share)
    heat = heat_with(share)
    stored = power_from_zero(jnp.maximum(heat, 0.0), 1.5)
    warming = 2 * stored / (SEA_DENSITY * SEA_HEAT_CAPACITY * mixing * momentum)
    current = jnp.where(heat > 0, 2 * momentum / (depth * SEA_DENSITY), 0.0)
    new = WarmLayer(warming, depth, current, heat, momentum, share)
    return check.blank(jax.tree.map(lambda a, b: jnp.where(is_on, a, b), new, old))
