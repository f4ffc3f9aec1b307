"""The stages that the solvers share: the root at each point, and the outputs that follow."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp

from jaxsl._numerics.adjoint import with_pointwise_adjoint
from jaxsl._numerics.pointwise import Root, Solvable, solve_points
from jaxsl.closures._closure import Closure
from jaxsl.closures.learned._closure import evaluated

_Inputs = TypeVar("_Inputs")
_Result = TypeVar("_Result")


def _at_point(function: Callable[..., Any], closure: Closure, point: tuple[Any, ...]) -> Any:
    features, *rest = point
    return function(closure.with_features(jnp.stack(features)) if features else closure, *rest)


def solve(
    pose: Callable[[Closure, _Inputs], Solvable],
    finish: Callable[[Closure, _Inputs, Root], _Result],
    closure: Closure,
    inputs: _Inputs,
    is_long: bool = False,
) -> _Result:
    """What `finish` makes of each point's root. It gives the root its derivative.

    `solve_points` describes the other arguments.
    """
    shared, features = closure._apart_from_features()
    if not features:
        shared = closure = evaluated(closure)
    root = solve_points(functools.partial(_at_point, pose), shared, (features, inputs), is_long)
    return with_pointwise_adjoint(lambda model, x: finish(model, *x), closure, (inputs, root))
