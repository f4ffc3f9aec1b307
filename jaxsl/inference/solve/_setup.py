"""From observations and options to a problem: the site's starting values, bounds and priors."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsl._core.arrays import cast_floats
from jaxsl._core.errors import InputError
from jaxsl._numerics.loops import is_traced, namespace, without_gradient
from jaxsl.closures._closure import Closure, follow
from jaxsl.inference._options import Nuisance, Options, spread_of
from jaxsl.inference.model._first_guess import SCALAR_SHARE, guess_roughness, guess_unknowns
from jaxsl.inference.model._flaws import BENDS, TERMS
from jaxsl.inference.model._model import Model
from jaxsl.inference.model._records import COMPASS_POINTS, to_records
from jaxsl.inference.model._site import OFFSET, Site, checked_z0h, sector_edges
from jaxsl.inference.model._vector import (
    Q_UNIT,
    Entry,
    as_search,
    constant_paths,
    nuisance_entry,
    resolve,
    restricted,
)
from jaxsl.inference.solve._problem import Problem, Tower
from jaxsl.observations._errors import Errors, size_table, tail_weight
from jaxsl.observations._levels import median_over_levels, sensor_keys
from jaxsl.observations._profiles import FLUXES, MEANS, SURFACE, Profiles, is_given
from jaxsl.surface.roughness._learned import Roughness

HELD_BY_DEFAULT = ("kappa", "prandtl", "zeta_cap")
# These are how far sensors are expected to be off before any data are seen.
_THETA_OFFSET, _Q_OFFSET, _GAIN, _USTAR_GAIN, _SCALAR_FLUX_GAIN = 0.2, 3e-4, 0.02, 0.03, 0.06
_SURFACE_OFFSET = 0.5  # A radiometer's error in emissivity or calibration is about this, in K.
_ROSE = 0.5  # The spread of ln z0m between compass points.
# Each term has a switch, a prior of this spread about 0, and bounds that it cannot run beyond.
TERM_PRIORS = {
    "divergence": ("divergence", 1.0, 0.0, 5.0),
    "heat_divergence": ("divergence", 0.3, -1.2, 1.2),
    "stress_gradient": ("fetch", 0.05, -1.0, 1.0),
    "stall": ("stall", 0.15, -0.8, 0.8),
    "overspeed": ("overspeed", 0.6, -1.5, 3.0),
    "radiation": ("radiation", 2.0, -8.0, 10.0),
}


def with_displacement(obs: Profiles, options: Options) -> Profiles:
    """The observations with the displacement height of the options, if they have one."""
    if options.d is not None:
        obs = obs.replace(d=options.d if is_traced(options.d) else float(options.d))
    if not (is_traced(obs.d) or math.isfinite(obs.d)):
        raise InputError(f"d is {obs.d}; give the displacement height in m")
    return obs


def given_roughness(obs: Profiles, options: Options) -> Any:
    """The roughness length or model that the user gave, or None."""
    z0m = obs.z0m if options.z0m is None else options.z0m
    if isinstance(z0m, Roughness):
        raise InputError(
            "a learned roughness trains on fluxes, by neural.train(neural.Scheme(...))"
        )
    if z0m is None or isinstance(z0m, eqx.Module) or is_traced(z0m):
        return z0m
    if np.ndim(z0m) or not 0 < z0m < math.inf:
        raise InputError(f"z0m is {z0m}; give one positive length in m, or none to fit it")
    return float(z0m)


def _sensor_spreads(obs: Profiles, options: Options) -> dict[str, float]:
    """By variable, the prior spread of the corrections that its sensors get."""
    offset, terms = spread_of(options.offsets, _THETA_OFFSET, "offsets"), options.terms
    gains = terms is not None if options.gains is None else options.gains
    spreads = {
        "theta": offset * (obs.theta.shape[1] > 1),
        "q": _Q_OFFSET / Q_UNIT * bool(offset) * (obs.q.shape[1] > 1),
        "wind": spread_of(gains, _GAIN, "gains"),
        "theta_surface": _SURFACE_OFFSET * bool(offset),
        "q_surface": _Q_OFFSET / Q_UNIT * bool(offset),
    }
    spreads = {variable: spread for variable, spread in spreads.items() if spread}
    if terms is not None:
        for name in FLUXES:
            spreads[name] = terms.flux_gains * (
                _USTAR_GAIN if name == "ustar" else _SCALAR_FLUX_GAIN
            )
    return spreads


def _starting_site(obs: Profiles, options: Options, typical: Any) -> Site:
    given, edges = given_roughness(obs, options), sector_edges(options.sectors)
    if edges and isinstance(given, eqx.Module):
        raise InputError("sectors have a roughness length each; give no roughness model with them")
    keys, corrected = sensor_keys(obs), _sensor_spreads(obs, options)
    scalars = {"z0h": checked_z0h(options.z0h)}
    if not any(keys[name] for name in SURFACE):
        if options.z0h is not None:
            raise InputError("z0h needs theta_surface or q_surface; give one, or leave z0h out")
    elif options.z0h is None:
        pairs = zip(("z0h", "z0q"), SURFACE, strict=True)
        scalars = {length: SCALAR_SHARE * typical for length, name in pairs if keys[name]}
    return Site(
        **scalars,
        z0m=typical if given is None else given,
        d=obs.d,
        sector_edges=edges,
        sector_z0m=(typical,) * len(edges),
        offsets={key: 0.0 for name in corrected if name in OFFSET for key in keys[name]},
        gains={key: 1.0 for name in corrected if name not in OFFSET for key in keys[name]},
        sublayer=options.sublayer,
        nuisance={} if options.terms is None else dict.fromkeys(TERMS, 0.0),
    )


def _nuisance_entries(terms: Nuisance, obs: Profiles, has_rose: bool, top: Any) -> dict[str, Entry]:
    has_fluxes = any(obs.sensors[name] for name in FLUXES)
    if not (obs.sensors["wtheta"] or obs.sensors["wtheta_v"]) and obs.theta.shape[1] < 3:
        # Heating then adds to the one difference that tells the heat flux, just as phi_h does.
        terms = dataclasses.replace(terms, radiation=False)
    rose = nuisance_entry(_ROSE * terms.direction * has_rose)
    entries = {f"rose:{point}": rose for point in range(COMPASS_POINTS)}
    for name in TERMS:
        switch, spread, *bounds = TERM_PRIORS[name]
        if name == "stress_gradient" and terms.fetch:
            spread = spread * 10 / top  # The prior is on the change over the whole tower.
            # Left free, it takes the place of phi, which profiles alone can hardly tell it from.
            # A tower that wants more is reported as uneven.
            reach = (2 if has_fluxes else 1) * spread * terms.fetch
            bounds = [-reach, reach]
        entries[name] = nuisance_entry(spread * getattr(terms, switch), False, *bounds)
    return entries | {f"test:{name}": nuisance_entry(0.0) for name in BENDS}


def _entries(
    closure: Closure, obs: Profiles, options: Options, site: Site, model: Model, typical: Any
) -> dict[str, Entry]:
    """The vector's entries in the order of `unpack`. Users cannot name those with a colon."""
    xp, terms, paths = namespace(obs, model), options.terms, constant_paths(model)
    values = {name: follow(model, path) for name, path in paths.items()}
    values |= {name: model.roughness[i] for i, name in enumerate(site.roughness_names)}
    entries = {
        name: Entry.held(value, name != "displacement" and value > 0)
        for name, value in values.items()
    }
    heights = xp.hstack(
        [
            xp.where(xp.isfinite(getattr(obs, name)), getattr(obs, f"z_{name}"), np.nan)
            for name in MEANS
        ]
    )
    heights = without_gradient(heights)
    lowest, top = xp.nanmin(heights), xp.nanmax(heights) - site.d

    on_sides = [name for name in closure.constants if name not in HELD_BY_DEFAULT]
    chosen = [on_sides if options.free is None else options.free, options.also_free]
    names = [name for part in chosen for name in ([part] if isinstance(part, str) else part)]
    fits_z0m = given_roughness(obs, options) is None
    fits_d = terms is not None and bool(terms.displacement) and not is_given(obs.d)
    names += ["z0m"] * (fits_z0m or bool(site.sector_edges)) + ["displacement"] * fits_d
    names += [name for name in ("z0h", "z0q") if name in entries and options.z0h is None]
    for name in [each for asked in names for each in resolve(asked, entries)]:
        limits: tuple[Any, ...] = ()
        if name in site.roughness_names:
            limits = 1e-7, 0.9 * (lowest - site.d)
        elif name in ("z0h", "z0q"):
            limits = 1e-12, 0.45 * (lowest - site.d)
        elif name == "displacement":
            limits = xp.minimum(site.d, -0.5 * lowest), xp.maximum(site.d, 0.95 * lowest)
        entries[name] = entries[name].released(*limits)
    if terms is not None and fits_d:
        # Over vegetation d is near 7 z0m, and over any ground heights are a few centimetres off.
        spread = terms.displacement * (0.1 + 7 * typical)
        entries["displacement"] = entries["displacement"].with_prior(0.0, spread)

    keys = sensor_keys(obs)
    for variable, spread in _sensor_spreads(obs, options).items():
        is_gain = variable not in OFFSET
        entries |= {f"sensor:{key}": nuisance_entry(spread, is_gain) for key in keys[variable]}
    if terms is not None:
        has_rose = fits_z0m and not site.sector_edges and obs.wind_direction is not None
        entries |= _nuisance_entries(terms, obs, has_rose, top)
    return restricted(entries, options.bounds or {}, options.priors or {})


def set_up(closure: Closure, obs: Profiles, options: Options) -> tuple[Problem, Site]:
    """The problem for observations that all count, and the site at its starting values."""
    given = given_roughness(obs, options)
    typical = guess_roughness(obs) if given is None or isinstance(given, eqx.Module) else given
    site = _starting_site(obs, options, typical)
    model, index = site.model(closure, obs)
    entries = _entries(closure, obs, options, site, model, typical)
    errors = options.errors or Errors(estimate=True)
    sizes = size_table(errors)
    records = to_records(obs, sizes, index)
    if model.flaws is not None:
        share = records.compass.sum(axis=1) / (records.compass.sum() + 1e-30)
        model = eqx.tree_at(lambda tree: tree.flaws.rose_share, model, share)
    tower = Tower(
        model if is_traced(model) else cast_floats(jax.device_get(model), np.float64),
        records,
        guess_unknowns(obs, records, typical),
        sizes,
        sizes,
        without_gradient(namespace(obs).nanmin(median_over_levels(obs.ustar), initial=1.0)),
        tuple(range(len(entries))),
        errors.estimate,
    )
    start, search = as_search(entries)
    problem = Problem((tower,), start, search, tail_weight(options.loss), tuple(entries))
    how = {"optimizer": options.optimizer, "mesh": options.mesh, "progress": options.progress}
    return problem.replace(**how, forms=options.forms, further_starts=options.further_starts), site


def pooled(problems: Mapping[str, Problem]) -> Problem:
    """One problem in which the sites share the closure's constants and nothing else."""
    first = next(iter(problems.values()))
    shared = len(first.towers[0].model.closure.constants)
    names, towers = list(first.names[:shared]), []
    for site, problem in problems.items():
        own = range(len(names), len(names) + len(problem.names) - shared)
        towers.append(dataclasses.replace(problem.towers[0], positions=(*range(shared), *own)))
        names += [f"{site}.{name}" for name in problem.names[shared:]]
    xp = namespace(problems)

    def joined(*parts: Any) -> Any:
        parts = tuple(xp.diag(part) if part.ndim == 2 else part for part in parts)
        return xp.concatenate([parts[0][:shared], *(part[shared:] for part in parts)])

    start, search = jax.tree.map(joined, *((own.start, own.search) for own in problems.values()))
    search = search._replace(prior_precision=xp.diag(search.prior_precision))
    return first.replace(towers=tuple(towers), start=start, search=search, names=tuple(names))
