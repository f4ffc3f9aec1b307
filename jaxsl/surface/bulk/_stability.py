"""zeta from the bulk Richardson number: Ri_b = zeta F_h/F_m^2.

Here `ri` and the heat integral are both divided by the neutral Prandtl number.

A fixed number of Newton steps in float32 and one in the working precision settle nearly every
point, and linear sides have a closed form. The rest go to the safeguarded search.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import cast_floats
from jaxsl._core.status import Status, first_problem, rootless
from jaxsl._numerics.elementary import inverse_sqrt, sign_of
from jaxsl._numerics.kernels import computed_once, on_accelerator
from jaxsl._numerics.pointwise import Root
from jaxsl._numerics.roots import FOUND, NO_ROOT, UNFINISHED, first_root
from jaxsl.closures._closure import Closure
from jaxsl.closures._richardson_side import RichardsonSide
from jaxsl.closures._side import Side, Slopes
from jaxsl.surface._gain import STEEP_ENOUGH, Local, stepped_gain
from jaxsl.surface._gustiness import Gustiness
from jaxsl.surface._points import Guess

_UNSTABLE_STEPS, _STABLE_STEPS = 1, 2  # in float32; one more before a float64 polish


class Convection(NamedTuple):
    """Gusts, which raise the speed in unstable air above that in the Richardson number.

    They are folded into F_m, which becomes kappa times that lower speed over ustar.
    """

    gustiness: Gustiness
    wind_square: Array
    per_square: Array  # This is 1 over the squared speed in the Richardson number.
    flux_scale: Array  # This is the upward buoyancy flux times F_h (gain F_h)^(1/2).

    def squared_speedup(self, flux: Array) -> Array:
        """The factor on the squared speed, at an upward buoyancy flux."""
        return jnp.maximum((self.wind_square + self.gustiness.squared(flux)) * self.per_square, 1.0)


class Layer(NamedTuple):
    """The geometry of the two profiles, in heights above the displacement, and any gusts."""

    ratio_m: Array  # z0m/z
    ratio_h: Array  # z0h/z_theta
    reach_h: Array | float  # z_theta/z
    convection: Convection | None = None


class Stability(NamedTuple):
    """The stability and both profile integrals there. `outcome` is a code of `roots`."""

    zeta: Array
    momentum: Array
    heat: Array
    outcome: Array


class _Integrals(NamedTuple):
    """F_m, F_h/prandtl, and zeta times their derivatives."""

    momentum: Array
    heat: Array
    momentum_change: Array
    heat_change: Array

    @property
    def steepness(self) -> Array:
        """`slope` times F_m F_h, which needs no division."""
        return self.momentum * (self.heat + self.heat_change) - 2 * self.momentum_change * self.heat

    @property
    def slope(self) -> Array:
        """d ln Ri_b/d ln zeta."""
        return 1 + self.heat_change / self.heat - 2 * self.momentum_change / self.momentum


def _side_integrals(side: Side, ri: Array, gain: Array, layer: Layer) -> _Integrals:
    """The integrals at zeta = gain Ri_b."""
    zeta = ri * gain
    zeta_h = zeta * layer.reach_h
    f = _Integrals(
        side.layer(zeta, layer.ratio_m),
        side.layer_h(zeta_h, layer.ratio_h),
        side._rise(zeta, layer.ratio_m),
        side._rise_h(zeta_h, layer.ratio_h),
    )
    if layer.convection is None:
        return f
    flux = layer.convection.flux_scale / (f.heat * jnp.sqrt(gain * f.heat))
    flux_change = -flux * (0.5 + 1.5 * f.heat_change / f.heat)
    square, change = jax.jvp(layer.convection.squared_speedup, (flux,), (flux_change,))
    shrink = inverse_sqrt(square)
    momentum_change = (f.momentum_change - 0.5 * f.momentum * change * shrink**2) * shrink
    return f._replace(momentum=f.momentum * shrink, momentum_change=momentum_change)


def integrals(sides: tuple[Side, Side], ri: Array, gain: Array, layer: Layer) -> _Integrals:
    unstable, stable = sides
    if stable is unstable:
        return _side_integrals(stable, ri, gain, layer)
    return jax.tree.map(
        functools.partial(jnp.where, ri < 0),
        _side_integrals(unstable, jnp.minimum(ri, 0), gain, layer),
        _side_integrals(stable, jnp.maximum(ri, 0), gain, layer._replace(convection=None)),
    )


def _neutral_gain(layer: Layer) -> Array:
    """zeta/Ri_b near neutral, with a rough allowance for gusts."""
    log_m, log_h = -jnp.log(layer.ratio_m), -jnp.log(layer.ratio_h)
    if (gusts := layer.convection) is None:
        return log_m**2 / log_h
    # The flux grows with the speed, for which one of 1 m/s in a calm will do.
    flux = gusts.flux_scale * jnp.sqrt(1 + gusts.per_square) / (log_m * log_h)
    return log_m**2 / (log_h * gusts.squared_speedup(flux))


def _linear_root(slopes: Slopes, ri: Array, layer: Layer, log_m: Array, log_h: Array) -> Stability:
    """The root nearest neutral of zeta (log_h + b_h zeta) = ri (log_m + b_m zeta)^2."""
    b_m = slopes.momentum * (1 - layer.ratio_m)
    b_h = slopes.heat * layer.reach_h * (1 - layer.ratio_h)
    linear, quadratic = log_h - 2 * ri * log_m * b_m, b_h - ri * b_m**2
    root = jnp.sqrt(log_h**2 + 4 * ri * log_m * (b_h * log_m - b_m * log_h))
    rising = linear > 0
    zeta = jnp.where(rising, 2 * ri * log_m**2, root - linear) / jnp.where(
        rising, linear + root, 2 * quadratic
    )
    lowest = -1 / jnp.maximum(slopes.momentum, slopes.heat * layer.reach_h)
    exists = jnp.where(ri < 0, (zeta <= 0) & (zeta >= lowest), (zeta >= 0) & (zeta < jnp.inf))
    zeta = jnp.where(exists, zeta, 0.0)
    outcome = jnp.where(exists, FOUND, NO_ROOT).astype(jnp.int8)
    return Stability(zeta, log_m + b_m * zeta, log_h + b_h * zeta, outcome)


def _newton_change(f: _Integrals, gain: Array) -> tuple[Array, Array]:
    """Newton's relative change of gain = zeta/Ri_b toward F_m^2/F_h, as a fraction's two parts."""
    return (f.momentum**2 - f.heat * gain) * f.momentum, gain * f.steepness


def _stepped(step: Callable[[Array], Array], steps: int, gain: Array) -> Array:
    for _ in range(steps):
        gain = computed_once(step(gain))
    return on_accelerator(step, gain)


def _rough_unstable(side: Side, ri: Array, layer: Layer, steps: int) -> Array:
    """zeta/Ri_b, which varies little in unstable air and is regular at neutral."""

    def step(gain: Array) -> Array:
        f = _side_integrals(side, ri, gain, layer)
        excess, scale = _newton_change(f, gain)
        # The Pade approximant of Newton's step in logarithms.
        bend = (f.momentum * f.heat - f.steepness) * (f.momentum**2 - f.heat * gain) / 2
        divisor = scale * f.heat - bend
        return gain * (divisor + excess * f.heat) / divisor

    return _stepped(step, steps, _neutral_gain(layer))


def _rough_stable(side: Side, ri: Array, layer: Layer, steps: int) -> Array:
    """zeta/Ri_b by Newton's method in logarithms. NaN where a step was too flat to trust."""

    def step(gain: Array) -> Array:
        f = _side_integrals(side, ri, gain, layer)
        change = jnp.log(f.momentum**2 / (gain * f.heat)) * (f.momentum * f.heat / f.steepness)
        trusted = f.steepness > STEEP_ENOUGH * f.momentum * f.heat
        return jnp.where(trusted, gain * jnp.exp(jnp.minimum(change, 1.5)), jnp.nan)

    # Closures start out near phi = 1 + 5 zeta. A hump is much wider than this factor of two.
    start = _neutral_gain(layer) * (1 + 5 * jnp.clip(ri, 0, 0.2))
    return _stepped(step, steps, computed_once(start))


def _polished(side: Side, ri: Array, layer: Layer, gain: Array, allowed: float) -> Stability:
    gain = gain.astype(ri.dtype)
    f = _side_integrals(side, ri, gain, layer)
    step = jnp.divide(*_newton_change(f, gain))
    # The error left is about step^2/slope, and a tenth of that where phi falls gently.
    settled = (step * step * f.momentum * f.heat < allowed * f.steepness) & (gain > 0)
    return Stability(
        ri * (gain + gain * step),
        f.momentum + f.momentum_change * step,
        f.heat + f.heat_change * step,
        jnp.where(settled, FOUND, UNFINISHED).astype(jnp.int8),
    )


def _is_supercritical(side: Side, ri: Array, layer: Layer) -> Array:
    """Whether Ri_b is surely above all that a side with an asymptotically linear phi can give.

    For max(1, b zeta) <= phi <= 1 + b zeta, bounding both integrals gives
    Ri_b <= max(1, z_theta/z)/(b (1 - 2 r - r max(1, r/r_h))), with r = z0m/z and r_h = z0h/z_theta.
    """
    r = layer.ratio_m
    margin = 1 - r * (2 + jnp.maximum(1, r / layer.ratio_h))
    return (margin > 0) & (ri * margin > side.ri_limit() * jnp.maximum(1, layer.reach_h))


def _unless_supercritical(root: Stability, side: Side, ri: Array, layer: Layer) -> Stability:
    if not side._tends_to_linear():
        return root
    outcome = jnp.where(_is_supercritical(side, ri, layer), NO_ROOT, root.outcome)
    return root._replace(outcome=outcome)


def fast_root(closure: Closure, ri: Array, layer: Layer) -> Stability:
    """The root by a fixed amount of work; UNFINISHED where that did not settle it."""
    unstable, stable = closure._sides()
    slopes, extra = stable.linear_slopes(), int(ri.dtype == jnp.float64)

    def iterate(
        rough: Callable[..., Array], side: Side, ri: Array, layer: Layer, steps: int
    ) -> Stability:
        gain = rough(*cast_floats((side, ri, layer), jnp.float32), steps + extra)
        allowed = 1e-10 if extra else 3e-5 if steps == _UNSTABLE_STEPS else 3e-6
        return _polished(side, ri, layer, gain, allowed)

    still = layer._replace(convection=None)
    if stable is unstable and slopes is not None and layer.convection is None:
        return _linear_root(slopes, ri, layer, -jnp.log(layer.ratio_m), -jnp.log(layer.ratio_h))
    if stable is unstable:
        root = iterate(_rough_stable, stable, ri, layer, _STABLE_STEPS)
    else:
        # Gusts bend the curve more than the Kansas-like forms do, and so does a form in Ri.
        is_bent = layer.convection is not None or isinstance(closure.unstable, RichardsonSide)
        steps = _STABLE_STEPS if is_bent else _UNSTABLE_STEPS
        below = iterate(_rough_unstable, unstable, jnp.minimum(ri, 0), layer, steps)
        if slopes is None:
            above = iterate(_rough_stable, stable, jnp.maximum(ri, 0), still, _STABLE_STEPS)
        else:
            # Stable points went through the unstable side at zeta = 0, which gave their logarithms.
            above = _linear_root(slopes, ri, still, below.momentum, below.heat)
        root = jax.tree.map(functools.partial(jnp.where, ri < 0), below, above)
    return _unless_supercritical(root, stable, ri, layer)


def stepped_root(
    closure: Closure, ri: Array, layer: Layer, guess: Guess | None, steps: int
) -> Stability:
    """The iterate after so many steps. A linear stable side has its closed form instead."""
    unstable, stable = closure._sides()
    slopes = stable.linear_slopes()
    if slopes is not None and stable is unstable and layer.convection is None:
        return fast_root(closure, ri, layer)
    sides, target = (unstable, stable), ri
    if slopes is not None:
        sides, target = (unstable, unstable), jnp.minimum(ri, 0)

    def evaluate(gain: Array) -> Local:
        f = integrals(sides, target, gain, layer)
        return Local(f.momentum**2 / f.heat, f.slope, f.momentum, f.momentum_change)

    zeta, momentum, settled = stepped_gain(evaluate, target, _neutral_gain(layer), guess, steps)
    outcome = jnp.where(settled, FOUND, UNFINISHED).astype(jnp.int8)
    root = Stability(zeta, momentum, momentum, outcome)  # F_h is not reported.
    if slopes is not None:
        above = _linear_root(slopes, ri, layer, -jnp.log(layer.ratio_m), -jnp.log(layer.ratio_h))
        root = jax.tree.map(functools.partial(jnp.where, ri < 0), root, above)
    return _unless_supercritical(root, stable, ri, layer)


def searched_root(closure: Closure, ri: Array, layer: Layer, wanted: Array) -> Stability:
    """The root nearest neutral where it is wanted, whatever the shape of the curve."""
    sides, sign = closure._sides(), sign_of(ri)

    def mismatch(size: Array) -> tuple[Array, Array]:
        f = integrals(sides, ri, size / jnp.abs(ri), layer)
        return jnp.log(size / f.momentum * (f.heat / f.momentum) / jnp.abs(ri)), f.slope

    size, outcome = first_root(mismatch, jnp.abs(ri * _neutral_gain(layer)), wanted)
    f = integrals(sides, ri, size / jnp.abs(ri), layer)
    return Stability(sign * size, f.momentum, f.heat, outcome)


class RichardsonProblem(NamedTuple):
    """The equation Ri_b = zeta F_h/F_m^2 at one point. Its unknowns are zeta and ustar."""

    closure: Closure
    richardson: Array
    speed: Array
    layer: Layer
    status: Array  # This is OK, or else the answer that the inputs alone decide.
    guess: Guess | None = None

    def fixed_pass(self) -> Root:
        return self._root(fast_root)

    def stepped(self, steps: int) -> Root:
        return self._root(functools.partial(stepped_root, guess=self.guess, steps=steps))

    def search(self, wanted: Array) -> Root:
        return self._root(functools.partial(searched_root, wanted=wanted))

    def _root(self, find: Callable[..., Stability]) -> Root:
        root = find(self.closure, self.richardson * (1 / self.closure.prandtl), self.layer)
        outcome = jnp.where(root.outcome == FOUND, Status.OK.code, Status.NOT_CONVERGED.code)
        outcome = jnp.where(root.outcome == NO_ROOT, rootless(self.richardson), outcome)
        ustar = self.closure.kappa * self.speed / root.momentum
        return Root((root.zeta, ustar), first_problem(self.status, outcome))
