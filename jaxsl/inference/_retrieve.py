"""Fluxes from observed profiles, record by record."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import cast_floats
from jaxsl._core.errors import InputError
from jaxsl._core.precision import double_precision, on_host
from jaxsl._core.status import Status
from jaxsl._numerics.chunks import map_chunks
from jaxsl._numerics.loops import is_traced, namespace
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.inference._options import check_measured, named_parts
from jaxsl.inference._result import FitResult
from jaxsl.inference._retrieval import Retrieval, summarise
from jaxsl.inference.model._first_guess import guess_roughness
from jaxsl.inference.model._layout import lay_out
from jaxsl.inference.model._model import Model
from jaxsl.inference.model._parts import Observable, Placeholder, Term
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._site import Site, by_sensor, checked_z0h, warn_of_unknown_sensors
from jaxsl.inference.solve._unknowns import COLD, Solved, implicit_unknowns, solve_records, summary
from jaxsl.observations._errors import Errors, tail_weight
from jaxsl.observations._profiles import (
    SURFACE,
    Profiles,
    heights_of,
    needs_height,
    values_of,
    with_values,
)
from jaxsl.observations._screen import (
    NOT_FITTED,
    Ranges,
    has_enough_levels,
    is_impossible,
    top_height,
)

_MAX_STEPS = 300


class Conditions(NamedTuple):
    """The observations, and all that is known of their tower."""

    obs: Profiles
    site: Site
    errors: Errors
    tail: float


class Laid(NamedTuple):
    """Records ready to solve. Those whose `status` is not OK hold no values."""

    model: Model
    records: Records
    guess: Any
    status: np.ndarray
    sizes: Any


def _input_status(obs: Profiles, z0m: np.ndarray, ranges: Ranges) -> np.ndarray:
    invalid = (z0m <= 0) | np.isinf(z0m + obs.d)
    for name in obs.sensors:
        values, z = values_of(obs, name), heights_of(obs, name)
        floor = obs.d + z0m[:, None] * (name == "wind") if needs_height(name) else -np.inf
        misplaced = ~np.isnan(values) & ((z <= floor) | np.isinf(z))
        invalid |= (misplaced | is_impossible(obs, name, ranges)).any(axis=1)
    missing = ~has_enough_levels(obs) | np.isnan(z0m + obs.d)
    return np.select([invalid, missing], [Status.INVALID, Status.MISSING], Status.OK)


def _blanked(obs: Profiles, records: np.ndarray) -> Profiles:
    """The profiles without these records' values, and without mean values of unknown height."""
    values = {}
    for name in obs.sensors:
        unplaced = np.isnan(heights_of(obs, name)) & needs_height(name)
        values[name] = np.where(records[:, None] | unplaced, np.nan, values_of(obs, name))
    return with_values(obs, values)


def _as_screened(obs: Profiles, result: FitResult) -> Profiles:
    """The profiles without the sensors and heights that a fit left out."""
    screen, values = result.screen, {}
    dropped = [name for name, why in result.screening.sensors.items() if why != NOT_FITTED]
    left_out = dict.fromkeys([*dropped, *screen.exclude], True)
    for name in obs.sensors:
        z, out = heights_of(obs, name), np.array(by_sensor(left_out, obs, name), bool)
        out = out | (z < screen.min_height) | (z > screen.max_height) | (name in screen.exclude)
        values[name] = np.where(out, np.nan, values_of(obs, name))
    unused = ~np.isfinite(values["wind"]).any(axis=0)  # zeta refers to the highest one in use.
    return with_values(obs, values, {"wind": np.where(unused, np.nan, obs.z_wind)})


def _with_usable_surface(obs: Profiles, site: Site) -> Profiles:
    """The profiles without the surface values whose roughness length is unknown."""
    lengths = site.z0h, site.z0h if site.z0q is None else site.z0q
    unknown = [name for name, length in zip(SURFACE, lengths, strict=True) if length is None]
    if unused := [name for name in unknown if np.isfinite(getattr(obs, name)).any()]:
        warnings.warn(
            f"{' and '.join(unused)} went unused for want of z0h; give it, or a fit that has one",
            stacklevel=4,
        )
    return obs.replace(**dict.fromkeys(unknown))


def conditions(
    obs: Profiles,
    fit: FitResult | None,
    z0m: Any,
    d: Any,
    loss: Any,
    errors: Errors | None,
    z0h: Any = None,
    parts: tuple[Any, Any] = (None, None),
) -> Conditions:
    """What is given, or else the fit's, or else the site file's or the default."""
    site = Site(z0m=obs.z0m, d=obs.d)
    if fit is not None and fit.sites:
        name = next(iter(fit.sites))
        raise InputError(f"this fit is of several sites; choose one, as in result.sites[{name!r}]")
    if fit is not None:
        site, errors, obs = fit.site, errors or fit.errors, _as_screened(obs, fit)
        loss = fit.settings.get("loss") if loss is None else loss
        warn_of_unknown_sensors(site, obs)
    if z0m is not None:
        site = dataclasses.replace(site, z0m=z0m, sector_edges=(), sector_z0m=(), rose=())
    if site.z0m is None:
        raise InputError(
            "give z0m in m, or pass fit(closure, obs, free=(), offsets=False), which finds it"
        )
    if not len(obs):
        raise InputError("there are no records; check the selection")
    site = dataclasses.replace(site, d=site.d if d is None else d)
    if z0h is not None:
        site = dataclasses.replace(site, z0h=checked_z0h(z0h), z0q=None)
    terms, observables = named_parts(*parts)
    check_measured(observables, [obs])
    for name, part in {**site.terms, **site.observables}.items():
        if isinstance(part, Placeholder) and name in {**terms, **observables}:
            raise part.refusal()  # The instance would bring its own numbers, in place of the fit's.
    site = dataclasses.replace(
        site, terms={**site.terms, **terms}, observables={**site.observables, **observables}
    )
    obs = _with_usable_surface(obs, site)
    return Conditions(obs, site, errors or Errors(), tail_weight(loss or "student_t"))


def laid_out(closure: Closure, given: Conditions) -> Laid:
    """Check each record, and make the arrays that the solver takes."""
    obs, site, errors, _ = given
    obs = obs.replace(extra={k: v for k, v in obs.extra.items() if k in site.observables})
    model, index = site.model(closure, obs)
    obs = obs.replace(d=0.0 if is_traced(site.d) else float(site.d))
    obs = _blanked(obs, np.zeros(len(obs), bool))
    is_known = not (is_traced(model.roughness) or isinstance(model.roughness, eqx.Module))
    z0m = model.roughness[index] if is_known else np.full(len(obs), 1e-9)
    status = _input_status(obs, z0m, {x.name: x.whole.possible for x in model.observables})
    obs, usable = _blanked(obs, status != Status.OK), z0m[status == Status.OK]
    typical = np.median(usable) if is_known and usable.size else guess_roughness(obs)
    if is_known:
        lengths = np.where(
            np.isfinite(model.roughness) & (model.roughness > 0), model.roughness, typical
        )
        model = dataclasses.replace(model, roughness=lengths)
    records, guess, sizes, undefined = lay_out(model, index, obs, errors, float(typical))
    status = namespace(undefined).where(undefined & (status == Status.OK), Status.MISSING, status)
    return Laid(model, records, guess, status, sizes)


@jax.jit
def _solve_chunk(shared: PyTree, chunk: PyTree, real: Array) -> tuple[None, Solved]:
    (model, tail), (records, start) = shared, chunk
    state = solve_records(*jax.lax.stop_gradient((model, records, start)), tail, COLD, _MAX_STEPS)
    unknowns = implicit_unknowns(model, records, tail, state.unknowns)
    return None, summary(state, tail)._replace(unknowns=unknowns)


def retrieve_under(closure: Closure, given: Conditions) -> Retrieval:
    """`retrieve`, with every default settled."""
    obs, site, errors, tail = given
    with double_precision(
        closure, site.z0m, site.z0h, site.d, site.sublayer, site.terms, site.observables
    ) as concrete:
        model, records, guess, status, sizes = laid_out(closure, given)
        shared = cast_floats((model, tail), jnp.result_type(float))
        shared = on_host(shared) if concrete else jax.lax.optimization_barrier(shared)
        solved = map_chunks(_solve_chunk, shared, (records, guess))[1]
        unfinished = (status == Status.OK) & ~solved.converged
        status = namespace(solved).where(unfinished, Status.NOT_CONVERGED, status)
        height = top_height(obs) + obs.d - site.d
        return summarise(
            shared[0], records, solved, status, height, shared[1], sizes, errors.estimate
        )


def retrieve(
    closure: Closure | FitResult | str,
    obs: Profiles,
    z0m: Any = None,
    *,
    z0h: Any = None,
    d: Any = None,
    loss: str | float | None = None,
    errors: Errors | None = None,
    terms: Mapping[str, Term] | None = None,
    observables: Mapping[str, Observable] | Sequence[str] | None = None,
) -> Retrieval:
    """The scales and fluxes (positive upward) that fit each record's profiles best.

    Measured fluxes in `obs` count as noisy observations; `obs.without_fluxes()` leaves them out.
    A record needs one wind level, and a heat flux or two temperatures, of which one may be the
    surface's. On a tower with neither, stability comes from the curvature of the wind profile, and
    poorly. The work is done in float64 and returned as NumPy arrays. Under `jit` or `grad` with
    respect to the closure, z0m, z0h, d or the constants of a term or an observable, it takes the
    caller's precision and implicit derivatives.

    Args:
        closure: the stability functions or a preset's name; or a fit, which brings its site,
            nuisance terms, loss, error sizes and choice of sensors.
        obs: the observations.
        z0m: the roughness length in m (> 0), one for each record, or a roughness model; by default
            the fit's or the site file's. `fit(closure, obs, free=(), offsets=False)` finds it.
        z0h: the roughness length for heat and vapour in m (> 0), or a scalar roughness model; by
            default the fit's. Surface values are used only with it.
        d: the displacement height, m; by default the fit's or the site file's.
        loss: "student_t" (the default), "least_squares" or Student's degrees of freedom.
        errors: the error sizes.
        terms, observables: as in `fit`, with their constants as given. They join those of a fit,
            or replace them by name. A scalar's flux is then in the result's `extra`.

    Returns:
        The surface values for each record, with standard errors, a `Status`, and `poor_fit` where
        the theory does not fit it.

    >>> import jaxsl
    >>> s = jaxsl.retrieve("dyer1974", jaxsl.datasets.prairie_grass(), z0m=0.006)
    >>> s.ustar.shape
    (70,)
    """
    fit = closure if isinstance(closure, FitResult) else None
    functions = closure.closure if isinstance(closure, FitResult) else as_closure(closure)
    return retrieve_under(
        functions, conditions(obs, fit, z0m, d, loss, errors, z0h, (terms, observables))
    )
