"""The first stage of a fit: which of a tower's records and sensors it uses."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._core.errors import InputError, naming
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import FREE, as_closure
from jaxsl.inference._options import Options, Progress
from jaxsl.inference._retrieve import Conditions, retrieve_under
from jaxsl.inference.assess._sensors import dead_sensor
from jaxsl.inference.model._first_guess import SCALAR_SHARE, guess_roughness
from jaxsl.inference.model._site import Site, checked_z0h, sector_edges, sector_index
from jaxsl.inference.solve._setup import given_roughness, set_up, with_displacement
from jaxsl.inference.solve._stages import Course, Stage, begin, fitted_inv_length
from jaxsl.observations._errors import Errors, tail_weight
from jaxsl.observations._levels import sensor_keys
from jaxsl.observations._profiles import MEANS, Profiles
from jaxsl.observations._screen import (
    Screen,
    Screening,
    measured_inv_length,
    screen_records,
    screen_values,
    without_empty_sensors,
)

Stability = Callable[[Profiles], np.ndarray]


class Screened(NamedTuple):
    """The records of one tower that a fit uses."""

    obs: Profiles
    screening: Screening
    site: Site  # These are the starting values.
    with_dead_fluxes: Profiles  # A flux that seems dead may show a blunder in all the profiles.
    options: Options


def by_site(obs: Any, verb: str) -> dict[str, Profiles]:
    """Several sites by name, or one under the name ""."""
    if isinstance(obs, Profiles):
        return {"": obs}
    if isinstance(obs, list | tuple):
        obs = {f"site{number}": each for number, each in enumerate(obs, 1)}
    if not (
        isinstance(obs, Mapping) and obs and all(isinstance(x, Profiles) for x in obs.values())
    ):
        raise TypeError(f"{verb} takes its observations as Profiles, or as Profiles by site name")
    if bad := [name for name in obs if not isinstance(name, str) or not name or ":" in name]:
        raise InputError(f"a site is called {bad[0]!r}; give each a name in text, with no colon")
    return dict(obs)


def unfitted_inv_length(closure: Closure, obs: Profiles, options: Options) -> np.ndarray:
    """Each record's 1/L from its measured fluxes, or else from its profiles under a closure."""
    if np.isfinite(measured := measured_inv_length(obs)).all():
        return measured
    guess = guess_roughness(obs)
    z0m, z0h = given_roughness(obs, options) or guess, checked_z0h(options.z0h)
    site = Site(z0m=z0m, z0h=z0h or SCALAR_SHARE * guess, d=obs.d, sublayer=options.sublayer)
    found = retrieve_under(closure, Conditions(obs, site, Errors(), tail_weight("student_t")))
    return np.where(np.isnan(measured), found.inv_obukhov_length, measured)


def _screened(
    obs: Profiles, options: Options, dead: dict[str, str], stability: Stability
) -> tuple[Profiles, Screening]:
    screen, z0m = options.screen or Screen(), given_roughness(obs, options)
    obs, report = screen_values(
        obs, screen, obs.d + (z0m if isinstance(z0m, float) else 0.0), dead, options.ranges
    )
    report = screen_records(obs, screen, report, stability)
    if edges := sector_edges(options.sectors):
        report = report._losing("wind direction missing", sector_index(edges, obs) < 0)
    kept = without_empty_sensors(obs[report.reasons == ""])
    if not kept.wind.size:
        why = "; ".join(str(report).splitlines()) or "there are none"
        raise InputError(
            f"no record is left to fit ({why}). "
            "Each needs a wind level, and a heat flux or two temperatures, of which one may be the "
            "surface's; loosen the filters"
        )
    return kept, report


def _begun(
    closure: Closure, obs: Profiles, options: Options, dead: dict[str, str], stability: Stability
) -> tuple[Screened, Course]:
    kept, report = _screened(obs, options, dead, stability)
    problem, sites = set_up(closure, {"": kept}, {"": options})
    if (is_undefined := problem.towers[0].records.weight == 0).any():
        lost = np.isin(np.arange(len(obs)), np.flatnonzero(report.reasons == "")[is_undefined])
        report = report._losing("a term or an observable lacks its direction or feature", lost)
        kept = without_empty_sensors(kept[~is_undefined])
        problem, sites = set_up(closure, {"": kept}, {"": options})
    return Screened(kept, report, sites[""], kept, options), begin(problem).until(Stage.OWN_LOSS)


def _screen_tower(
    closure: Closure, obs: Profiles, options: Options, fitted: np.ndarray | None
) -> tuple[Screened, Course]:
    """One site's records, and its own fit as far as it had to go to show the dead sensors."""
    screen, dead = options.screen or Screen(), dict[str, str]()
    obs, options = with_displacement(obs, options), dataclasses.replace(options, screen=screen)

    def stability(obs: Profiles) -> np.ndarray:
        is_simple = options.flaws is None or options.first_hour is not None
        return unfitted_inv_length(closure, obs, options) if fitted is None or is_simple else fitted

    screened, course = _begun(closure, obs, options, dead, stability)
    first = screened.obs
    while found := screen.dead_sensors and dead_sensor(screened.obs, course.minimum):
        dead |= found
        with naming(f"{', '.join(dead)} seems dead, and is left out unless `dead_sensors=False`"):
            screened, course = _begun(closure, obs, options, dead, stability)
    gone = {x: getattr(first, x).copy() for x in MEANS}
    for name, values in gone.items():
        values[:, np.isin(sensor_keys(first)[name], list(dead))] = np.nan
    return screened._replace(with_dead_fluxes=first.replace(**gone)), course


class Begun(NamedTuple):
    """Each site's records, each site's own fit, and the fit of them all that `calibrate` makes."""

    sites: dict[str, Screened]
    alone: dict[str, Course]
    course: Course
    uncut: "Begun | None"  # Under a limit on z/L, this is the free form on all the records.


def _without_limits(options: Options, closure: Closure) -> Options:
    """The options for the free form on records of any z/L. They keep what they say of the site."""
    others = {*closure.constants, "ri_cr"} - {"kappa", "prandtl"}
    screen = dataclasses.replace(options.screen or Screen(), min_zeta=-np.inf, max_zeta=np.inf)
    bounds, priors = (
        {k: v for k, v in (table or {}).items() if k not in others and len(v) == 2}
        for table in (options.bounds, options.priors)
    )
    named = [name for name in (*(options.free or ()), *options.also_free) if name not in others]
    return dataclasses.replace(
        options,
        screen=screen,
        optimizer=None,
        free=None,
        also_free=named,
        bounds=bounds,
        priors=priors,
    )


def _fitted_inv_lengths(uncut: Begun) -> Iterator[np.ndarray]:
    """For each site, 1/L of every record given; NaN where it was left out."""
    problem, point, _ = uncut.course.minimum
    for number, own in enumerate(uncut.sites.values()):
        found = np.full(own.screening.n_records, np.nan)
        found[own.screening.reasons == ""] = fitted_inv_length(problem, point, number)
        yield found


def screen_each(
    closure: Closure,
    sites: Mapping[str, Profiles],
    own: Mapping[str, Options],
    progress: Progress | None = None,
) -> Begun:
    """As `screen_towers`, with each site's own options."""
    uncut, screened, alone, fitted = None, {}, {}, dict[str, np.ndarray]()
    if any(options.screen and options.screen._limits_zeta for options in own.values()):
        # Measured fluxes would admit records by their errors, and the fit would take those as real.
        free = as_closure(FREE).replace(kappa=closure.kappa, prandtl=closure.prandtl)
        uncut = screen_each(
            free, sites, {k: _without_limits(v, closure) for k, v in own.items()}, progress
        )
        uncut = uncut._replace(course=uncut.course.until(Stage.DONE))
        fitted = dict(zip(sites, _fitted_inv_lengths(uncut), strict=True))
    for name, obs in sites.items():
        with naming(name):
            screened[name], alone[name] = _screen_tower(closure, obs, own[name], fitted.get(name))
    if "" in sites:
        return Begun(screened, alone, alone[""], uncut)
    kept, chosen = ({k: getattr(v, x) for k, v in screened.items()} for x in ("obs", "options"))
    problem = set_up(closure, kept, chosen)[0].replace(progress=progress)
    return Begun(screened, alone, begin(problem), uncut)


def screen_towers(closure: Closure, sites: Mapping[str, Profiles], options: Options) -> Begun:
    """Choose the records and sensors of every site, and begin the fit."""
    return screen_each(closure, sites, options.by_site(sites, closure), options.progress)
