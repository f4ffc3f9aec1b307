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
from jaxsl.inference.model._record import roughness_length
from jaxsl.inference.solve._descent import has_converged
from jaxsl.inference.solve._implicit import implicit_vector
from jaxsl.inference.solve._objective import hessian
from jaxsl.inference.solve._problem import Problem
from jaxsl.inference.solve._setup import set_up, with_displacement
from jaxsl.inference.solve._stages import minimum_of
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
        parameters: every constant by name, as in a fit's `parameters` and `nuisance`, free or held.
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


def _checked_weights(weights: Any, sites: Mapping[str, Profiles]) -> dict[str, Any]:
    by_name = weights if isinstance(weights, Mapping) else dict.fromkeys(sites, weights)
    if unknown := by_name.keys() - sites.keys():
        raise InputError(
            f"weights names {min(unknown)}; the sites are {', '.join(sites) or 'unnamed'}"
        )
    found = {}
    for name, obs in sites.items():
        given = np.ones(len(obs)) if by_name.get(name) is None else by_name[name]
        found[name] = own = 1.0 * namespace(given).asarray(given)
        if own.shape != (len(obs),):
            raise InputError(
                f"weights has shape {own.shape}; give one for each of {len(obs)} records"
            )
        if not (is_traced(own) or ((own >= 0) & np.isfinite(own)).all()):
            raise InputError("some weights are negative or not finite; give counts of 0 or more")
    return found


def _problem(
    closure: Closure, sites: dict[str, Profiles], weights: Any, options: Options
) -> tuple[Problem, Any, Any]:
    """The problem, how many values were impossible, and whether the rest can be fitted."""
    own, weights = options.by_site(sites, closure), _checked_weights(weights, sites)
    kept, n_impossible, usable = {}, 0, True
    for name, obs in sites.items():
        obs = obs.replace(extra={k: v for k, v in obs.extra.items() if k in own[name].observables})
        kept[name], count, mostly = without_impossible(
            with_displacement(obs, own[name]), own[name].ranges
        )
        usable &= ~mostly & (weights[name] >= 0).all()
        weights[name] = weights[name] * has_enough_levels(kept[name])
        n_impossible, usable = n_impossible + count, usable & (weights[name] > 0).any()
        if not (is_traced(usable) or usable):
            raise InputError(
                "most values or heights of some variable are impossible, or no record has enough "
                "levels and a weight; check the units, or call fit, which says what it leaves out"
            )
    problem = set_up(closure, kept, own)[0]
    pairs = zip(problem.towers, weights.values(), strict=True)
    towers = tuple(x.with_records(weight=x.records.weight * weight) for x, weight in pairs)
    return problem.replace(towers=towers), n_impossible, usable


def _calibrated(
    closure: Closure, sites: dict[str, Profiles], weights: Any, given: dict[str, Any]
) -> Calibration:
    options = Options.of("calibrate", given, barred=("screen", "mesh", "progress"))
    problem, n_impossible, usable = _problem(closure, sites, weights, options)
    xp = namespace(problem)
    if is_traced(problem):
        found = mapped_by_platform(minimum_of)(jax.lax.stop_gradient(problem))
        vector = implicit_vector(problem, found)
    else:
        found = minimum_of(problem)
        vector = found.point.vector
    usable &= xp.isfinite(found.point.cost)
    vector, search = xp.where(usable, vector, np.nan), found.problem.search

    values, free = search.coding.decoded(vector), search.free
    matrix = xp.where(xp.outer(free, free), hessian(found.problem, found.point), 0.0) + xp.diag(
        1e-4 + ~free
    )
    scale = free * search.coding.slope(found.point.vector)
    named = {key.name: i for i, key in enumerate(problem.keys) if key.is_named}
    rows = np.array(list(named.values()))
    models = [problem.model_at(vector, number) for number in range(len(sites))]
    lengths = [
        jnp.exp(jnp.log(roughness_length(model, tower.records, each.unknowns)).mean())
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
        parameters={name: values[i] for name, i in named.items()},
        determined={name: found.held[i] == 0 for name, i in named.items()},
        covariance=(xp.outer(scale, scale) * xp.linalg.inv(matrix))[np.ix_(rows, rows)],
        names=tuple(named),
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
            sublayer, offsets, gains, nuisance, loss, errors, bounds, priors, terms, observables and
            optimizer.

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
