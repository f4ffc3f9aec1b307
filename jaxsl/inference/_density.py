"""The posterior density of a closure's constants, for samplers."""

from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Numbers, cast_floats
from jaxsl._core.errors import InputError
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.inference._result import FitResult
from jaxsl.inference.model._model import anonymous
from jaxsl.inference.model._vector import Key, resolve
from jaxsl.inference.solve._objective import hessian
from jaxsl.inference.solve._problem import Problem
from jaxsl.inference.solve._stages import Minimum
from jaxsl.inference.solve._unknowns import reweighted_costs

# Three steps carry each record's minimum along, and then each leaves a third of what remains. Fresh
# weights from the start would write off the sensors of calm nights, which any change displaces far.
_STEPS = 7
_ROUNDING = 1e-6  # A constant that was given on a bound may come out so far beyond it.


class _Factor(eqx.Module):
    """The density under one of a fit's minima, in the constants that it speaks for."""

    problem: Problem
    vector: Array
    hessian: Array
    solved: tuple[tuple[Array, Numbers], ...]  # These are each tower's unknowns and misfits.
    moves: tuple[bool, ...] = eqx.field(static=True)
    entries: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, minimum: Minimum, others: Collection[Key] = ()) -> "_Factor":
        (problem, point, _), keys = minimum, minimum.problem.keys
        inside = problem.search.inside(point.vector)
        matrix = hessian(problem, point) + 1e-4 * np.eye(len(inside))
        solved = tuple((own.unknowns, own.misfits) for own in point.records)
        entries = tuple(i for i, key in enumerate(keys) if key.is_named and key not in others)
        return cls(problem, point.vector, matrix, solved, tuple(inside.tolist()), entries)


@eqx.filter_jit
def _log_factor(factor: _Factor, values: Array, given: tuple[int, ...]) -> Array:
    problem, search, index = factor.problem, factor.problem.search, np.array(given)
    entries = search.coding.taking(index).encoded(values)
    beyond = jnp.maximum(search.lower[index] - entries, entries - search.upper[index])
    is_possible = (jnp.isfinite(entries) & ~(search.free[index] & (beyond > _ROUNDING))).all()
    shift = jnp.where(is_possible, entries - factor.vector[index], 0.0)
    # The other entries follow the ridge of the posterior's Gaussian approximation. That is smooth,
    # exact at the fit, and errs in the density only at third order in the distance from it.
    rest, matrix = np.setdiff1d(np.flatnonzero(factor.moves), index), factor.hessian
    following = -jnp.linalg.solve(matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, index)] @ shift)
    following = jnp.clip(factor.vector[rest] + following, search.lower[rest], search.upper[rest])
    vector = factor.vector.at[index].add(shift).at[rest].set(following)
    cost = search.prior(vector)[0]
    for number, (tower, (start, misfits)) in enumerate(
        zip(problem.towers, factor.solved, strict=True)
    ):
        model, records = problem.model_at(vector, number), tower.records
        earlier = problem.model_at(factor.vector, number), misfits
        cost += records.weight @ reweighted_costs(
            model, records, start, problem.tail, _STEPS, earlier
        )
    return jnp.where(is_possible & jnp.isfinite(cost), -cost, -jnp.inf)


class LogDensity(eqx.Module):
    """What `log_density` returns. Call it with a closure."""

    _factors: tuple[_Factor, ...]

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """By name, the range of each free constant. The density is -inf beyond it."""
        search, keys = self._factors[0].problem.search, self._factors[0].problem.keys
        ends = np.transpose([search.coding.decoded(end) for end in (search.lower, search.upper)])
        entries = zip(keys, ends.tolist(), search.free, strict=True)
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
        closure, (first, *others) = anonymous(as_closure(closure)), self._factors
        keys, towers = first.problem.keys, first.problem.towers
        if len({jax.tree.structure(closure), jax.tree.structure(towers[0].model.closure)}) > 1:
            raise InputError(
                "the closure is not of the fit's form; use result.closure.replace(...)"
            )
        values = dict(zip(keys, closure.constants.values(), strict=False))
        for name, value in site.items():
            values |= {keys[i]: value for i in resolve(name, keys)}
        # A network's weights are not among the constants.
        first = eqx.tree_at(
            lambda x: [t.model.closure for t in x.problem.towers], first, [closure] * len(towers)
        )
        total = jnp.zeros(())
        for factor in (first, *others):
            given = tuple(i for i in factor.entries if factor.problem.keys[i] in values)
            arrays = factor, [values[factor.problem.keys[i]] for i in given]
            factor, numbers = jax.tree.map(jnp.asarray, cast_floats(arrays, jnp.result_type(float)))
            total += _log_factor(factor, jnp.stack(numbers), given) if given else 0.0
        return total


def log_density(result: FitResult) -> LogDensity:
    """The log posterior of a fit as a smooth function of the closure, for `grad` and samplers.

    Each record's scales move from the fit's to their minimum, the site's constants and nuisance
    terms follow the closure under their priors, and the error sizes are the fit's. Far from the fit
    the density is understated. It has the fit's bounds and priors. As in the fit, it is a density
    in the logarithm of a positive constant, so sample that.
    Where the data reject a side, the other side and the site have their density from the fit
    without it, as their intervals do. Errors count as independent: where they last for hours, the
    posterior is narrower than the fit's intervals, which are the ones to quote.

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
    if result._guarded is None:
        return LogDensity((_Factor.of(result._minimum),))
    others = result._guarded.problem.keys
    return LogDensity((_Factor.of(result._minimum, others), _Factor.of(result._guarded)))
