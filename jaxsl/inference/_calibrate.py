"""The core of `fit` as a pure function, for `jit`, `vmap` and `grad`."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import cast_floats
from jaxsl._core.errors import InputError
from jaxsl._core.precision import double_precision, on_host
from jaxsl._numerics.loops import is_traced, mapped_by_platform, namespace
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.inference._options import Options
from jaxsl.inference._screening import by_site
from jaxsl.inference.model._model import roughness_length
from jaxsl.inference.model._vector import decoded
from jaxsl.inference.solve._descent import has_converged
from jaxsl.inference.solve._implicit import implicit_vector
from jaxsl.inference.solve._objective import hessian
from jaxsl.inference.solve._problem import Problem
from jaxsl.inference.solve._setup import pooled, set_up, with_displacement
from jaxsl.inference.solve._stages import Minimum, refined, rough_minimum
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import has_enough_levels, without_impossible


class Calibration(eqx.Module):
    """What `calibrate` returns: a pytree of arrays.

    Attributes:
        closure: with the fitted constants.
        z0m: the roughness length in m (a geometric mean over the records); by name for several
            sites.
        d: the displacement height in m, likewise.
        converged: whether the minimum was reached. The values are NaN if most of some variable's
            values were impossible, or no record had enough levels.
        n_impossible: how many values were left out as physically impossible or not above d.
        parameters: every constant by name, the nuisance terms' too, whether it was free or held.
        determined: by name, False where the data cannot tell a free constant, which stays put.
        covariance: of `parameters`, in the order of `names`. It takes errors as independent, so it
            is too small on most towers; `fit` clusters them by day. It has no derivative.
        names: those of the covariance's rows.
    """

    closure: Closure
    z0m: Any
    d: Any
    converged: Array
    n_impossible: Array
    parameters: dict[str, Array]
    determined: dict[str, Array]
    covariance: Array
    names: tuple[str, ...] = eqx.field(static=True)


def _problem(
    closure: Closure, sites: dict[str, Profiles], weights: Any, options: Options
) -> tuple[Problem, Any, Any]:
    """The problem, how many values were impossible, and whether the rest can be fitted."""
    problems, n_impossible, usable = {}, 0, True
    for name, obs in sites.items():
        own = options.at_site(name, list(sites)) if name else options
        obs, count, mostly = without_impossible(with_displacement(obs, own))
        n_impossible, usable = n_impossible + count, usable & ~mostly & has_enough_levels(obs).any()
        if not (is_traced(usable) or usable):
            raise InputError(
                "most values or heights of some variable are impossible, or no record has enough "
                "levels; check the units, or call fit, which says what it leaves out"
            )
        problem, xp = set_up(closure, obs, own)[0], namespace(obs, weights)
        weight = weights.get(name) if isinstance(weights, Mapping) else weights
        weight = np.ones(len(obs)) if weight is None else xp.asarray(weight)
        if weight.shape != (len(obs),):
            raise InputError(
                f"weights has shape {weight.shape}; give one for each of {len(obs)} records"
            )
        tower = problem.towers[0].with_records(weight=1.0 * weight * has_enough_levels(obs))
        problems[name] = problem.replace(towers=(tower,))
    return problems[""] if "" in problems else pooled(problems), n_impossible, usable


def _minimum(problem: Problem) -> Minimum:
    return refined(rough_minimum(problem))


def _calibrated(
    closure: Closure, sites: dict[str, Profiles], weights: Any, given: dict[str, Any]
) -> Calibration:
    options = Options.of("calibrate", given, barred=("screen", "mesh", "progress"))
    problem, n_impossible, usable = _problem(closure, sites, weights, options)
    xp = namespace(problem)
    if is_traced(problem):
        found = mapped_by_platform(_minimum)(jax.lax.stop_gradient(problem))
        vector = implicit_vector(problem, found)
    else:
        found = _minimum(problem)
        vector = found.point.vector
    usable &= xp.isfinite(found.point.cost)
    vector, search = xp.where(usable, vector, np.nan), found.problem.search

    values, free = decoded(vector, search.is_log), search.free
    matrix = xp.where(xp.outer(free, free), hessian(found.problem, found.point), 0.0) + xp.diag(
        1e-4 + ~free
    )
    scale = free * xp.where(search.is_log, decoded(found.point.vector, search.is_log), 1.0)
    named = np.array([i for i, name in enumerate(problem.names) if ":" not in name])
    models = [problem.model_at(vector, number) for number in range(len(sites))]
    lengths = [
        jnp.exp(jnp.log(roughness_length(model, tower.records, each.unknowns[0])).mean())
        for model, tower, each in zip(models, problem.towers, found.point.records, strict=True)
    ]

    def for_sites(values: list[Any]) -> Any:
        return values[0] if "" in sites else dict(zip(sites, values, strict=True))

    return Calibration(
        closure=closure.replace(**dict(zip(closure.constants, values, strict=False))),
        z0m=for_sites(lengths),
        d=for_sites([model.d for model in models]),
        converged=usable & has_converged(problem, found.point),
        n_impossible=xp.asarray(n_impossible),
        parameters={problem.names[i]: values[i] for i in named},
        determined={problem.names[i]: found.held[i] == 0 for i in named},
        covariance=(xp.outer(scale, scale) * xp.linalg.inv(matrix))[np.ix_(named, named)],
        names=tuple(problem.names[i] for i in named),
    )


_compiled = eqx.filter_jit(_calibrated)


def calibrate(
    closure: Closure | str,
    obs: Profiles | Mapping[str, Profiles],
    *,
    weights: Any = None,
    **options: Any,
) -> Calibration:
    """Fit a closure and a site to profiles, as a pure function with no screening and no text.

    It is the computation inside `fit`, and works under `jit`, `vmap` and `grad`. Derivatives in the
    readings, the heights and any constant held are those of the minimum, found implicitly. Under a
    transformation it takes JAX's precision, and otherwise float64. Nothing checks that the model
    suits the data: call `fit` for a verdict, and pass its `observations` here.

    Args:
        closure: the form and the starting values of its constants, or a preset's name.
        obs: the observations, or those of several sites by name. NaN marks a missing value.
        weights: how many times each record counts, (records,) >= 0, as in a resample; by name for
            several sites.
        options: those of `fit` that describe the model: free, also_free, z0m, z0h, d, sectors,
            sublayer, offsets, gains, nuisance, loss, errors, bounds, priors and optimizer.

    Returns:
        The fitted closure, z0m and d in m, whether it converged, and the covariance.

    >>> import jaxsl
    >>> found = jaxsl.calibrate("dyer1974", jaxsl.datasets.prairie_grass())
    >>> bool(found.converged)
    True
    """
    closure, sites = as_closure(closure), by_site(obs, "calibrate")
    weights = np.asarray(weights) if isinstance(weights, list | tuple) else weights
    with double_precision(closure, sites, weights, options) as concrete:
        if concrete:
            return on_host(_calibrated(closure, sites, weights, options))
        arrays = cast_floats((closure, sites), jnp.result_type(float))
        closure, sites = jax.tree.map(jnp.asarray, arrays)
        return _compiled(closure, sites, weights, options)
