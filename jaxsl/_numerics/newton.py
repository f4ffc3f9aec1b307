"""Newton's method for a few unknowns at one point, given a sweep whose fixed point they are."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import cast_floats, choose
from jaxsl._numerics.elementary import log1p, sign_of
from jaxsl._numerics.fusion import fused
from jaxsl._numerics.implicit import Elimination, Unknowns, jacobian
from jaxsl._numerics.kernels import by_platform, computed_once, in_pairs, looped, unrolled

_LONGEST_STEP, _LAST_STEP = 1.5, 5e-5
# A given number of steps has converged if the last was shorter than this. The error that is left is
# then about its square.
SMALL_STEP = 0.03
# After a step shorter than this, the rounding of float32 would be most of that error.
_ROUNDED_STEP = 3e-4
# Where there is no root the steps never end. They stop here, where all powers are still finite.
FARTHEST = 1e6
ZETA_KNEE = 0.3  # Beyond this, steps of zeta are relative.


class Axis(NamedTuple):
    """The coordinate in which an unknown x is stepped: sign(x) ln(1 + |x|/knee).

    A knee of 0 stands for ln x, and one of inf for x/unit. `flattest` is the least slope of the
    unknown's residual that a step may assume.
    """

    knee: float
    flattest: float
    unit: float = 1.0

    def stretch(self, x: Array) -> Array | float:
        """The change of x with its coordinate."""
        return self.unit if self.knee == math.inf else self.knee + jnp.abs(x)

    def distance(self, x: Array, origin: Array) -> Array:
        """The coordinate of x less that of the origin."""
        if self.knee == math.inf:
            return (x - origin) * (1 / self.unit)
        if self.knee == 0:
            return jnp.log(x / origin)
        sign = sign_of(x)
        size, other = sign * x, sign * origin
        # Both ratios are at least 1, so that nothing cancels in the logarithm.
        within = jnp.abs(size - other) / (self.knee + jnp.minimum(size, other))
        across = (size - other - size * other * (1 / self.knee)) * (1 / self.knee)
        log = log1p(jnp.where(other < 0, across, within))
        return jnp.where(size < other, -sign, sign) * log

    def moved(self, x: Array, step: Array) -> Array:
        """x after a step of its coordinate."""
        if self.knee == math.inf:
            return x + step * self.unit
        if self.knee == 0:
            return x * jnp.exp(step)
        sign = sign_of(x)
        size = sign * x + (self.knee + sign * x) * jnp.expm1(sign * step)
        return sign * jnp.where(size < 0, size * self.knee / (self.knee + size), size)


# A sweep evaluates its costly terms as `stage(function, *arguments)`, which returns the function's
# value. This lets an iteration give each a kernel of its own, as XLA on a CPU fuses only so much.
Stage: TypeAlias = Callable[..., Array]


def in_line(function: Callable[..., Array], *arguments: Array) -> Array:
    """The `Stage` that changes nothing."""
    return function(*arguments)


def apart(function: Callable[..., Array], *arguments: Array) -> Array:
    """The `Stage` that gives each term a kernel of its own."""
    return computed_once(function(*arguments))


def _apart_with_slopes(function: Callable[..., Array], *arguments: Array) -> Array:
    (value,), columns = jacobian(lambda x: (function(*x),), jax.lax.stop_gradient(arguments))
    return _with_slopes(in_pairs(value, *(slope for (slope,) in columns)), arguments)


@jax.custom_jvp
def _with_slopes(value_and_slopes: Unknowns, arguments: Unknowns) -> Array:
    return value_and_slopes[0]


@_with_slopes.defjvp
def _with_slopes_jvp(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    value, *slopes = primals[0]
    return value, functools.reduce(jnp.add, map(jnp.multiply, slopes, tangents[1]))


class System(Protocol):
    """Equations in the form x = sweep(x), as a pytree."""

    @property
    def axes(self) -> tuple[Axis, ...]: ...

    def sweep(self, unknowns: Unknowns, stage: Stage) -> tuple[Unknowns, Any]:
        """The values that the equations imply for the unknowns, and any details."""


def largest(values: Unknowns) -> Array:
    """The greatest magnitude."""
    return functools.reduce(jnp.maximum, map(jnp.abs, values))


class Linearization(eqx.Module):
    """The residuals in the unknowns' coordinates, and their Jacobian."""

    axes: tuple[Axis, ...] = eqx.field(static=True)
    unknowns: Unknowns
    residuals: Unknowns
    reduced: Unknowns  # These are the residuals once the earlier unknowns have settled.
    slopes: Elimination

    @property
    def tolerance(self) -> float:
        """The step after which an unknown has converged."""
        return 1e-7 if self.unknowns[0].dtype == jnp.float64 else 1e-4

    def slope(self, index: int) -> Array:
        """The slope of one reduced residual."""
        return 1 / self.slopes.rows[index][index]

    def error(self, count: int) -> Array:
        """How far the first `count` unknowns are from settling."""
        return largest(tuple(self.reduced[i] * self.slopes.rows[i][i] for i in range(count)))

    def is_clear(self, index: int) -> Array:
        """Whether the earlier unknowns are close enough to trust the sign of a reduced residual."""
        error, gap = self.error(index), self.reduced[index]
        doubt = abs(gap - self.residuals[index]) + error**2
        return (error < self.tolerance) | ((error < 0.1) & (doubt < 0.3 * abs(gap)))

    def stepped(self, outer: Unknowns, damping: Array | float = 1.0) -> Unknowns:
        """The unknowns after the given steps of the last ones, which the others follow."""
        steps, longest = outer, _LONGEST_STEP + 2 * largest(outer)
        for index in reversed(range(len(self.axes) - len(outer))):
            step = self.slopes.step(index, self.reduced, steps)
            steps = (damping * jnp.clip(step, -longest, longest), *steps)
        moved = zip(map(Axis.moved, self.axes, self.unknowns, steps), self.unknowns, strict=True)
        return tuple(jnp.where(jnp.isfinite(new), new, old) for new, old in moved)


@jax.jit
def _swept_with_slopes(system: System, x: Unknowns) -> tuple[Unknowns, list[Unknowns], Any]:
    """The pass and the search share this trace."""
    (implied, details), columns = jacobian(lambda at: system.sweep(at, _apart_with_slopes), x)
    return implied, [column for column, _ in columns], details


def linearize(system: System, x: Unknowns, floored: int) -> tuple[Linearization, Any]:
    """The equations at x, and the sweep's details.

    The first `floored` unknowns' slopes are at least their `flattest`.
    """
    implied, columns, details = _swept_with_slopes(system, x)
    shrinks = [1 / axis.stretch(value) for axis, value in zip(system.axes, implied, strict=True)]
    scaled = [
        tuple(
            float(i == j) - slope * axis.stretch(x[j]) * shrinks[i]
            for i, slope in enumerate(column)
        )
        for j, (axis, column) in enumerate(zip(system.axes, columns, strict=True))
    ]
    floors = [axis.flattest if i < floored else -math.inf for i, axis in enumerate(system.axes)]
    residuals, slopes = (
        tuple(map(Axis.distance, system.axes, x, implied)),
        Elimination.of(scaled, floors),
    )
    return Linearization(system.axes, x, residuals, slopes.reduce(residuals), slopes), details


class Step(NamedTuple):
    """One of Newton's steps, with the Jacobian at its origin."""

    origin: Unknowns
    unknowns: Unknowns
    slopes: Elimination
    size: Array  # This is inf if a slope was at its floor, so that the step tells nothing.

    @classmethod
    def none(cls, x: Unknowns) -> "Step":
        return cls(x, x, Elimination([list(x) for _ in x]), x[0])


@jax.jit
def _newton(system: System, x: Unknowns) -> Step:
    now = linearize(system, x, floored=len(x))[0]
    steps = now.slopes.steps(now.residuals, _LONGEST_STEP)
    size = largest(steps)
    for index, axis in enumerate(system.axes):
        size = jnp.where(now.slopes.rows[index][index] * axis.flattest < 0.999, size, jnp.inf)
    moved = zip(map(Axis.moved, system.axes, x, steps), x, strict=True)
    kept = (jnp.where(jnp.abs(new) < FARTHEST, new, old) for new, old in moved)
    return Step(x, in_pairs(*kept), now.slopes, size)


def newton_steps(system: System, start: Unknowns, count: int, is_open: bool) -> Step:
    """The last of so many steps from the start, all in float32.

    An accelerator fuses a few steps, unless the solver `is_open` and so waits for the host anyway.
    """
    single = cast_floats(system, jnp.float32)

    def step(last: Step) -> Step:
        return fused(_newton, single, last.unknowns)

    return by_platform(
        Step.none(cast_floats(start, jnp.float32)),
        cpu=functools.partial(looped, step, count),
        accelerator=functools.partial(looped if is_open or count > 4 else unrolled, step, count),
    )


def _chord(system: System, x: Unknowns, slopes: Elimination, dtype: DTypeLike) -> tuple[Any, ...]:
    """A short step from residuals in the given precision: its end, its size and the details."""
    precise = cast_floats(x, dtype)
    implied, details = system.sweep(precise, apart)
    gaps = in_pairs(*((a - b).astype(jnp.float32) for a, b in zip(precise, implied, strict=True)))
    stretches = list(map(Axis.stretch, system.axes, x))
    steps = slopes.steps(tuple(map(jnp.divide, gaps, stretches)))
    changes = cast_floats(list(map(jnp.multiply, steps, stretches)), dtype)
    return tuple(map(jnp.add, precise, changes)), largest(steps), details


def polished(system: System, last: Step, dtype: DTypeLike) -> tuple[Unknowns, Array, Any]:
    """One more step with the last Jacobian: its end, whether that is a root, and the details."""
    unknowns, size, details = _chord(system, last.unknowns, last.slopes, dtype)
    # The error that is left is about the product of the last two steps.
    allowed = 2e-9 if dtype == jnp.float64 else 5e-7
    return unknowns, (size < _LAST_STEP) & (size * last.size < allowed), details


def sharpened(system: System, last: Step, dtype: DTypeLike) -> Unknowns:
    """The end of the last step in the given precision, in which a very short one is taken again."""
    if dtype == jnp.float32:
        return last.unknowns
    again = _chord(system, last.origin, last.slopes, dtype)[0]
    return choose(last.size < _ROUNDED_STEP, again, cast_floats(last.unknowns, dtype))
