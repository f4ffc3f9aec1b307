"""zeta from a given heat flux, which fixes zeta/F_m^3, or a given ustar, which fixes zeta F_h."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import cast_floats
from jaxsl._core.status import Status, first_problem, has_answer
from jaxsl._numerics.elementary import sign_of
from jaxsl._numerics.implicit import Unknowns, as_root
from jaxsl._numerics.kernels import computed_once
from jaxsl._numerics.pointwise import Root
from jaxsl._numerics.roots import FOUND, first_root
from jaxsl.closures._closure import Closure
from jaxsl.surface._gain import STEEP_ENOUGH, Local, stepped_gain
from jaxsl.surface._points import Guess
from jaxsl.surface.bulk._stability import Layer, integrals

_STEPS = 4  # These are in float32, and one in the working precision follows.


class _PowerProblem(eqx.Module):
    """The equation zeta = target F^exponent at one point. Its unknowns are zeta and F."""

    exponent: ClassVar[int]
    is_heat: ClassVar[bool]

    closure: Closure
    target: Array
    ratio: Array  # This is z0/z.
    status: Array  # This is OK, or else the answer that the inputs alone decide.
    guess: Guess | None = None

    def _integral(self, gain: Array) -> tuple[Array, Array]:
        """F at zeta = gain target, and zeta times its derivative."""
        layer, prandtl = Layer(self.ratio, self.ratio, 1.0), self.closure.prandtl
        f = integrals(self.closure._sides(), self.target, gain, layer)
        if self.is_heat:
            return prandtl * f.heat, prandtl * f.heat_change
        return f.momentum, f.momentum_change

    def _neutral_gain(self) -> Array:
        prandtl = self.closure.prandtl if self.is_heat else 1.0
        return (-prandtl * jnp.log(self.ratio)) ** self.exponent

    def _stepped(self, gain: Array) -> Array:
        """Newton's step in logarithms, as in the search; NaN where it is too flat to trust."""
        integral, change = self._integral(gain)
        slope = 1 - self.exponent * change / integral
        step = jnp.minimum(jnp.log(integral**self.exponent / gain) / slope, 1.0)
        return computed_once(jnp.where(slope > STEEP_ENOUGH, gain * jnp.exp(step), jnp.nan))

    def _has_no_root(self) -> Array | bool:
        return False

    def fixed_pass(self) -> Root:
        is_double, single = self.target.dtype == jnp.float64, cast_floats(self, jnp.float32)
        gain = single._neutral_gain()
        for _ in range(_STEPS):
            gain = single._stepped(gain)
        gain = gain.astype(self.target.dtype)
        integral, change = self._integral(gain)
        slope = 1 - self.exponent * change / integral
        step = (integral**self.exponent / gain - 1) / slope
        # The error that is left is about step^2/slope.
        settled = (step * step < (1e-11 if is_double else 3e-7) * slope) & (gain > 0)
        return self._root(self.target * (gain + gain * step), integral + change * step, settled)

    def stepped(self, steps: int) -> Root:
        def evaluate(gain: Array) -> Local:
            integral, change = self._integral(gain)
            slope = 1 - self.exponent * change / integral
            return Local(integral**self.exponent, slope, integral, change)

        cold = self._neutral_gain()
        return self._root(*stepped_gain(evaluate, self.target, cold, self.guess, steps))

    def _root(self, zeta: Array, integral: Array, settled: Array) -> Root:
        outcome = jnp.where(settled, Status.OK.code, Status.NOT_CONVERGED.code)
        outcome = jnp.where(self._has_no_root(), Status.NO_SOLUTION.code, outcome)
        return Root((zeta, integral), first_problem(self.status, outcome))

    def search(self, wanted: Array) -> Root:
        scale = jnp.abs(self.target)

        def mismatch(size: Array) -> tuple[Array, Array]:
            integral, change = self._integral(size / scale)
            gap = jnp.log(size) - jnp.log(scale) - self.exponent * jnp.log(integral)
            return gap, 1 - self.exponent * change / integral

        size, outcome = first_root(mismatch, scale * self._neutral_gain(), wanted)
        unknowns = sign_of(self.target) * size, self._integral(size / scale)[0]
        outcome = jnp.where(outcome == FOUND, Status.OK, Status.NO_SOLUTION)
        return Root(unknowns, first_problem(self.status, outcome))

    def differentiable(self, root: Root) -> Unknowns:
        """zeta and F with their derivatives. They are 0 and 1 where there is no answer."""
        (zeta, integral), solved = root.unknowns, has_answer(root.status)
        tamed = eqx.tree_at(lambda own: own.target, self, jnp.where(solved, self.target, 0.0))
        unknowns = jnp.where(solved, integral, 1.0), jnp.where(solved, zeta, 0.0)
        return as_root(_residuals, tamed, unknowns, solved)[::-1]


def _residuals(problem: _PowerProblem, unknowns: Unknowns) -> Unknowns:
    (integral, zeta), closure = unknowns, problem.closure
    layer = closure.layer_h if problem.is_heat else closure.layer_m
    return integral - layer(zeta, problem.ratio), zeta - problem.target * integral**problem.exponent


class FluxProblem(_PowerProblem):
    """zeta = target F_m^3."""

    exponent, is_heat = 3, False

    def _has_no_root(self) -> Array | bool:
        """Under a log-linear side, zeta/(ln + b zeta)^3 is at most 4/(27 b ln^2)."""
        if (slopes := self.closure._sides()[1].linear_slopes()) is None:
            return False
        rise = slopes.momentum * (1 - self.ratio) * jnp.log(self.ratio) ** 2
        return self.target * rise > 4 / 27 * (1 + 1e-5)


class UstarProblem(_PowerProblem):
    """zeta = target/F_h."""

    exponent, is_heat = -1, True
