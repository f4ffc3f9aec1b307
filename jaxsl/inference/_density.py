"""The posterior density of a closure's constants, for samplers."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import cast_floats
from jaxsl._core.errors import InputError
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.inference._result import FitResult
from jaxsl.inference.model._model import anonymous
from jaxsl.inference.model._vector import resolve
from jaxsl.inference.solve._objective import hessian
from jaxsl.inference.solve._problem import Problem
from jaxsl.inference.solve._unknowns import reweighted_costs

# Three steps carry each record's minimum along, and then each leaves a third of what remains. Fresh
# weights from the start would write off the sensors of calm nights, which any change displaces far.
_STEPS = 7
_ROUNDING = 1e-6  # A constant that was given on a bound may come out so far beyond it.


class LogDensity(eqx.Module):
    """What `log_density` returns. Call it with a closure."""

    _problem: Problem
    _vector: Any
    _hessian: Any
    _solved: tuple[tuple[Any, Any], ...]  # These are each tower's unknowns and misfits.
    _moves: tuple[bool, ...] = eqx.field(static=True)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """By name, the range of each free constant. The density is -inf beyond it."""
        search = self._problem.search
        ends = np.transpose([search.coding.decoded(end) for end in (search.lower, search.upper)])
        entries = zip(self._problem.keys, ends.tolist(), search.free, strict=True)
        return {key.name: tuple(own) for key, own, free in entries if free and key.is_named}

    def __call__(self, closure: Closure | str, **site: Any) -> Array:
        """The logarithm of the density, less a constant.

        Args:
            closure: one of the fit's form, with any constants.
            site: values of the site's constants, such as z0m in m, by their names in the fit's
                `parameters` or `nuisance`. The others follow the closure to their best values.

        Returns:
            A scalar in JAX's present precision; -inf where a constant is impossible, or beyond
            its `bounds`.
        """
        closure, template = anonymous(as_closure(closure)), self._problem.towers[0].model.closure
        if len({jax.tree.structure(closure), jax.tree.structure(template)}) > 1:
            raise InputError(
                "the closure is not of the fit's form; use result.closure.replace(...)"
            )
        values = dict(enumerate(closure.constants.values()))
        for name, value in site.items():
            values |= dict.fromkeys(resolve(name, self._problem.keys), value)
        arrays = cast_floats((self, closure, list(values.values())), jnp.result_type(float))
        density, closure, numbers = jax.tree.map(jnp.asarray, arrays)
        return _log_density(density, closure, jnp.stack(numbers), tuple(values))


def _cost(density: LogDensity, problem: Problem, vector: Array) -> Array:
    total = problem.search.prior(vector)[0]
    for number, tower in enumerate(problem.towers):
        model, records = problem.model_at(vector, number), tower.records
        start, misfits = density._solved[number]
        costs = reweighted_costs(model, records, start, problem.tail, _STEPS, misfits)
        total += records.weight @ costs
    return total


@eqx.filter_jit
def _log_density(
    density: LogDensity, closure: Closure, values: Array, given: tuple[int, ...]
) -> Array:
    problem, index = density._problem, np.array(given)
    towers = [
        dataclasses.replace(t, model=dataclasses.replace(t.model, closure=closure))
        for t in problem.towers
    ]
    problem, search = problem.replace(towers=tuple(towers)), problem.search
    entries = search.coding.taking(index).encoded(values)
    beyond = jnp.maximum(search.lower[index] - entries, entries - search.upper[index])
    is_possible = (jnp.isfinite(entries) & ~(search.free[index] & (beyond > _ROUNDING))).all()
    shift = jnp.where(is_possible, entries - density._vector[index], 0.0)
    # The other entries follow the ridge of the posterior's Gaussian approximation. That is smooth,
    # exact at the fit, and errs in the density only at third order in the distance from it.
    rest = np.setdiff1d(np.flatnonzero(density._moves), index)
    matrix = density._hessian
    following = -jnp.linalg.solve(matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, index)] @ shift)
    following = jnp.clip(density._vector[rest] + following, search.lower[rest], search.upper[rest])
    vector = density._vector.at[index].add(shift).at[rest].set(following)
    cost = _cost(density, problem, vector)
    return jnp.where(is_possible & jnp.isfinite(cost), -cost, -jnp.inf)


def log_density(result: FitResult) -> LogDensity:
    """The log posterior of a fit as a smooth function of the closure, for `grad` and samplers.

    Each record's scales move from the fit's to their minimum, the site's constants and nuisance
    terms follow the closure under their priors, and the error sizes are the fit's. Far from the fit
    the density is understated. It has the fit's bounds and priors. As in the fit, it is a density
    in the logarithm of a positive constant, so sample that.
    Errors count as independent: where they last for hours, the posterior is narrower than the fit's
    intervals, which are the ones to quote.

    Args:
        result: what `fit` returned in this process. A saved fit holds no records.

    Returns:
        A function `density(closure, **site)`, which is a scalar that peaks at the fit.

    >>> import jaxsl
    >>> result = jaxsl.fit("dyer1974", jaxsl.datasets.prairie_grass())
    >>> density = jaxsl.log_density(result)
    >>> bool(density(result.closure) > density("dyer1974"))
    True
    """
    if not isinstance(result, FitResult) or result._minimum is None:
        raise InputError(
            "log_density needs what fit returned, with its records; fit again. For a trained "
            "network, use jaxsl.neural.Loss"
        )
    problem, point, _ = result._minimum
    inside = problem.search.inside(point.vector)
    matrix = hessian(problem, point) + 1e-4 * np.eye(len(inside))
    solved = tuple((own.unknowns, own.misfits) for own in point.records)
    return LogDensity(problem, point.vector, matrix, solved, tuple(inside.tolist()))
