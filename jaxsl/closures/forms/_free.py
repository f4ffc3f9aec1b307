"""Sides that bend as the data ask, with closed integrals. Unbent, they are the Kansas forms."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Scalar
from jaxsl._core.parameters import param
from jaxsl._numerics.elementary import arctan_unit, log1p
from jaxsl.closures._side import Side
from jaxsl.closures.forms._kansas import Dyer

_KNOTS = (0.025, 0.1, 0.4, 1.6, 6.4)
# No published form halves or doubles its slope from one knot to the next much faster than this.
_SPREAD = 0.7


def _bend() -> Scalar:
    return param(1.0, positive=True, prior=(1.0, _SPREAD), within=6)


def _scale(usual: float, spread: float) -> Scalar:
    """A slope at neutral. Left wholly free, it could become a step that fits the records' noise."""
    return param(usual, positive=True, prior=(usual, spread * usual), within=5)


def _over_knots(
    slope: Scalar, bends: Sequence[Scalar], far: Array, near: Callable[[float], Array]
) -> Array:
    """The last slope times `far`, plus each change of slope times `near` of its knot."""
    total: Scalar = 0.0
    for knot, bend in zip(_KNOTS, bends, strict=True):
        total, slope = total + slope * (1 - bend) * near(knot), slope * bend
    return total + slope * far


def _stable_rise(slope: Scalar, bends: Sequence[Scalar], zeta: Array) -> Array:
    return _over_knots(slope, bends, zeta, lambda knot: knot * zeta / (knot + zeta))


def _stable_integral(slope: Scalar, bends: Sequence[Scalar], low: Array, high: Array) -> Array:
    """The integral of (phi - 1)/zeta."""
    span = high - low
    return _over_knots(slope, bends, span, lambda knot: knot * log1p(span / (knot + low)))


class FreeStable(Side):
    """phi = 1 + beta(zeta) zeta, whose slope changes by a factor at 0.025, 0.1, 0.4, 1.6 and 6.4.

    beta(zeta) = b_6 + sum of (b_i - b_(i+1))/(1 + zeta/knot_i), with b_1 = beta and b_(i+1) = b_i
    bend_i. It is positive for any positive constants. phi_h begins at the Prandtl number.
    """

    beta_m: Scalar = _scale(5.0, 1.2)
    beta_h: Scalar = _scale(5.0, 1.2)
    bend_m1: Scalar = _bend()
    bend_m2: Scalar = _bend()
    bend_m3: Scalar = _bend()
    bend_m4: Scalar = _bend()
    bend_m5: Scalar = _bend()
    bend_h1: Scalar = _bend()
    bend_h2: Scalar = _bend()
    bend_h3: Scalar = _bend()
    bend_h4: Scalar = _bend()
    bend_h5: Scalar = _bend()

    @property
    def _momentum(self) -> tuple[Scalar, list[Scalar]]:
        return self.beta_m, [self.bend_m1, self.bend_m2, self.bend_m3, self.bend_m4, self.bend_m5]

    @property
    def _heat(self) -> tuple[Scalar, list[Scalar]]:
        return self.beta_h, [self.bend_h1, self.bend_h2, self.bend_h3, self.bend_h4, self.bend_h5]

    def phi(self, zeta: Array) -> Array:
        return 1 + _stable_rise(*self._momentum, zeta)

    def phi_h(self, zeta: Array) -> Array:
        return 1 + _stable_rise(*self._heat, zeta)

    def psi(self, zeta: Array) -> Array:
        return -_stable_integral(*self._momentum, 0 * zeta, zeta)

    def psi_h(self, zeta: Array) -> Array:
        return -_stable_integral(*self._heat, 0 * zeta, zeta)

    def layer(self, zeta: Array, ratio: Array) -> Array:
        return _stable_integral(*self._momentum, zeta * ratio, zeta) - jnp.log(ratio)

    def layer_h(self, zeta: Array, ratio: Array) -> Array:
        return _stable_integral(*self._heat, zeta * ratio, zeta) - jnp.log(ratio)

    def ri_cr(self) -> Scalar:
        momentum, heat = (math.prod([b, *bends]) for b, bends in (self._momentum, self._heat))
        # Ri may pass its final value on the way, and turbulence lasts up to the greater.
        return jnp.maximum(jnp.divide(heat, momentum**2), self._highest())

    def ri_limit(self) -> Scalar:
        return self.ri_cr()

    def _highest(self) -> Array:
        zeta = jnp.logspace(-1, 3, 201)
        return jnp.max(zeta * self.phi_h(zeta) / self.phi(zeta) ** 2)

    def at_prandtl(self, prandtl: Scalar) -> Side:
        return eqx.tree_at(lambda side: side.beta_h, self, self.beta_h / prandtl)


def _fourth_root(gamma: Scalar, zeta: Array) -> Array:
    return 1 / jnp.sqrt(jnp.sqrt(1 - gamma * zeta))


def _factor(first: Scalar, second: Scalar, u: Array) -> Array:
    """The cubic Bernstein polynomial with the coefficients 1, 1, first and first times second."""
    return 1 + (1 - u) ** 2 * (3 * (first - 1) * u + (first * second - 1) * (1 - u))


def _excess(first: Scalar, second: Scalar, u: Array, u0: Array, heat: bool) -> Array:
    """What the factor adds to the profile integral. With t for u, dzeta/zeta is -4 dt/(t - t^5)."""
    span, far = u0 - u, first * second - 1
    linear, square = log1p(span / (1 + u)), log1p(span * (u + u0) / (1 + u * u)) / 2
    # These are the integrals of t^k (1 - t)^2/(1 - t^4), for k = 0, 1 and 2.
    moments = linear - square, arctan_unit(span / (1 + u * u0)) - linear, linear + square - span
    return 4 * (far * moments[heat] + (3 * (first - 1) - far) * moments[heat + 1])


class FreeUnstable(Side):
    """Dyer's functions, each times a factor that goes smoothly from 1 to factor_1 factor_2.

    With u = (1 - gamma zeta)^(-1/4), phi_m is u B(u) and phi_h is u^2 B(u), where
    B = 1 + 3 (factor_1 - 1) u (1 - u)^2 + (factor_1 factor_2 - 1) (1 - u)^3.
    """

    gamma_m: Scalar = _scale(16.0, 0.4)
    gamma_h: Scalar = _scale(16.0, 0.4)
    factor_m1: Scalar = _bend()
    factor_m2: Scalar = _bend()
    factor_h1: Scalar = _bend()
    factor_h2: Scalar = _bend()

    def phi(self, zeta: Array) -> Array:
        u = _fourth_root(self.gamma_m, zeta)
        return u * _factor(self.factor_m1, self.factor_m2, u)

    def phi_h(self, zeta: Array) -> Array:
        u = _fourth_root(self.gamma_h, zeta)
        return u * u * _factor(self.factor_h1, self.factor_h2, u)

    def _excess(self, zeta: Array, zeta0: Array, heat: bool) -> Array:
        gamma = self.gamma_h if heat else self.gamma_m
        factors = (self.factor_h1, self.factor_h2) if heat else (self.factor_m1, self.factor_m2)
        return _excess(*factors, _fourth_root(gamma, zeta), _fourth_root(gamma, zeta0), heat)

    @property
    def _dyer(self) -> Dyer:
        return Dyer(self.gamma_m, self.gamma_h)

    def psi(self, zeta: Array) -> Array:
        return self._dyer.psi(zeta) - self._excess(zeta, 0 * zeta, False)

    def psi_h(self, zeta: Array) -> Array:
        return self._dyer.psi_h(zeta) - self._excess(zeta, 0 * zeta, True)

    def layer(self, zeta: Array, ratio: Array) -> Array:
        return self._dyer.layer(zeta, ratio) + self._excess(zeta, zeta * ratio, False)

    def layer_h(self, zeta: Array, ratio: Array) -> Array:
        return self._dyer.layer_h(zeta, ratio) + self._excess(zeta, zeta * ratio, True)
