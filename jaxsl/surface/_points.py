"""The stages that the solvers share: the root at each point, and the outputs that follow."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Shared, Values
from jaxsl._core.status import Status, has_answer
from jaxsl._core.validation import require_kind
from jaxsl._numerics.adjoint import with_pointwise_adjoint
from jaxsl._numerics.pointwise import Root, Solvable, solve_points
from jaxsl.closures._closure import Closure
from jaxsl.closures.learned._closure import evaluated
from jaxsl.surface._solution import Solution

_Inputs = TypeVar("_Inputs")
_Result = TypeVar("_Result")

# An iterate that has run beyond this zeta without converging is a worse start than none.
_LOST = 100.0


class Guess(NamedTuple):
    """Where an earlier result stood. zeta is NaN where it had no answer, and inf if DECOUPLED."""

    zeta: Array
    ustar: Array
    theta_surface: Array | None
    skin_thickness: Array | None

    @classmethod
    def of(cls, last: Solution | None) -> "Guess | None":
        require_kind("guess", last, Solution | None, "the result of an earlier call")
        if last is None:
            return None
        is_lost = (last.status == Status.NOT_CONVERGED) & (jnp.abs(last.zeta) > _LOST)
        is_usable = has_answer(last.status) & (last.ustar > 0) & ~is_lost
        zeta = jnp.where(is_usable | (last.status == Status.DECOUPLED), last.zeta, jnp.nan)
        skin = (getattr(last, name, None) for name in ("theta_surface", "skin_thickness"))
        return cls(zeta, last.ustar, *skin)


class Control(NamedTuple):
    """The arguments that every iterative solver has: how far to go, from what, and where."""

    steps: int | None = None
    guess: Solution | None = None
    where: bool | Values = True
    follows_guess: bool = False  # Otherwise a guess counts only with `steps`.


class _Masked(NamedTuple):
    """Equations that are MISSING where they are not wanted, and so are never searched there."""

    problem: Solvable
    where: Array

    def _masked(self, root: Root) -> Root:
        return root._replace(status=jnp.where(self.where != 0, root.status, Status.MISSING.code))

    def fixed_pass(self) -> Root:
        return self._masked(self.problem.fixed_pass())

    def stepped(self, steps: int) -> Root:
        return self._masked(self.problem.stepped(steps))

    def search(self, wanted: Array) -> Root:
        return self.problem.search(wanted)


def only(where: bool | Values | None, result: _Result) -> _Result:
    """The result where `where` is not 0, and elsewhere zeros, which include the status OK."""
    if where is None or where is True:
        return result
    return jax.tree.map(lambda x: jnp.where(where != 0, x, jnp.zeros_like(x)), result)


def solve(
    pose: Callable[[Closure, _Inputs, Guess | None], Solvable],
    finish: Callable[[Closure, _Inputs, Root], _Result],
    closure: Closure,
    inputs: _Inputs,
    control: Control,
    is_long: bool = False,
) -> _Result:
    """What `finish` makes of each point's root. It gives the root its derivative.

    The leaves of `inputs` broadcast to the points, except those in a `Shared`. `solve_points`
    describes the other arguments.
    """
    common, features = closure._apart_from_features()
    if not features:
        common = closure = evaluated(closure)
    weights, points = eqx.partition(inputs, Shared.holds, is_leaf=Shared.holds)
    guess = Guess.of(control.guess)
    guess = guess if control.steps or control.follows_guess else None
    where = None if control.where is True else control.where
    where = jnp.zeros((), jnp.result_type(*jax.tree.leaves(points))) if where is False else where
    joined = functools.partial(eqx.combine, is_leaf=Shared.holds)

    def at_point(model: Any, point: Any) -> Solvable:
        (own, weights), (features, points, guess, where) = model, point
        own = own.with_features(jnp.stack(features)) if features else own
        problem = pose(own, joined(weights, points), guess)
        return problem if where is None else _Masked(problem, where)

    def outputs(model: Any, point: Any) -> _Result:
        (own, weights), (points, root, where) = model, point
        return only(where, finish(own, joined(weights, points), root))

    given = features, points, guess, where
    root = solve_points(at_point, (common, weights), given, is_long, control.steps)
    return with_pointwise_adjoint(outputs, (closure, weights), (points, root, where))
