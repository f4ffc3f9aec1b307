"""The first stage of a fit: which of a tower's records and sensors it uses."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._core.errors import InputError, naming
from jaxsl.closures._closure import Closure
from jaxsl.inference._options import Options
from jaxsl.inference._retrieve import Conditions, retrieve_under
from jaxsl.inference.assess._sensors import dead_sensor
from jaxsl.inference.model._first_guess import SCALAR_SHARE, guess_roughness
from jaxsl.inference.model._site import Site, checked_z0h, sector_edges, sector_index
from jaxsl.inference.solve._setup import given_roughness, set_up, with_displacement
from jaxsl.inference.solve._stages import Course, Stage, begin
from jaxsl.observations._errors import Errors, tail_weight
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import (
    Screen,
    Screening,
    screen_records,
    screen_values,
    without_empty_sensors,
)


class Screened(NamedTuple):
    """The records of one tower that a fit uses."""

    obs: Profiles
    screening: Screening
    site: Site  # These are the starting values.
    with_dead_sensors: Profiles  # A sensor that seems dead may be the sign of a blunder.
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


def retrieved_inv_length(closure: Closure, obs: Profiles, options: Options) -> np.ndarray:
    """Each record's 1/L before anything is fitted, for a screen on zeta."""
    guess = guess_roughness(obs)
    z0m, z0h = given_roughness(obs, options) or guess, checked_z0h(options.z0h)
    site = Site(z0m=z0m, z0h=z0h or SCALAR_SHARE * guess, d=obs.d, sublayer=options.sublayer)
    found = retrieve_under(closure, Conditions(obs, site, Errors(), tail_weight("student_t")))
    return np.asarray(found.inv_obukhov_length)


def _screened(
    closure: Closure, obs: Profiles, options: Options, dead: dict[str, str]
) -> tuple[Profiles, Screening]:
    screen, z0m = options.screen or Screen(), given_roughness(obs, options)
    obs, report = screen_values(
        obs, screen, obs.d + (z0m if isinstance(z0m, float) else 0.0), dead, options.ranges
    )
    report = screen_records(
        obs, screen, report, lambda x: retrieved_inv_length(closure, x, options)
    )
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
    closure: Closure, obs: Profiles, options: Options, dead: dict[str, str]
) -> tuple[Screened, Course]:
    kept, report = _screened(closure, obs, options, dead)
    problem, sites = set_up(closure, {"": kept}, {"": options})
    if (is_undefined := problem.towers[0].records.weight == 0).any():
        lost = np.isin(np.arange(len(obs)), np.flatnonzero(report.reasons == "")[is_undefined])
        report = report._losing("a term or an observable lacks its direction or feature", lost)
        kept = without_empty_sensors(kept[~is_undefined])
        problem, sites = set_up(closure, {"": kept}, {"": options})
    return Screened(kept, report, sites[""], kept, options), begin(problem).until(Stage.OWN_LOSS)


def screen_tower(closure: Closure, obs: Profiles, options: Options) -> tuple[Screened, Course]:
    """One site's records, and its own fit as far as it had to go to show the dead sensors."""
    screen, dead = options.screen or Screen(), dict[str, str]()
    obs, options = with_displacement(obs, options), dataclasses.replace(options, screen=screen)
    screened, course = _begun(closure, obs, options, dead)
    first = screened.obs
    while found := screen.dead_sensors and dead_sensor(screened.obs, course.minimum):
        dead |= found
        with naming(f"{', '.join(dead)} seems dead, and is left out unless `dead_sensors=False`"):
            screened, course = _begun(closure, obs, options, dead)
    return screened._replace(with_dead_sensors=first), course


def screen_towers(
    closure: Closure, sites: Mapping[str, Profiles], options: Options
) -> tuple[dict[str, Screened], dict[str, Course], Course]:
    """Each site's records, each site's own fit, and the fit of them all that `calibrate` makes."""
    screened, alone = {}, {}
    for name, own in options.by_site(sites, closure).items():
        with naming(name):
            screened[name], alone[name] = screen_tower(closure, sites[name], own)
    if "" in sites:
        return screened, alone, alone[""]
    kept, chosen = ({k: getattr(v, x) for k, v in screened.items()} for x in ("obs", "options"))
    return (
        screened,
        alone,
        begin(set_up(closure, kept, chosen)[0].replace(progress=options.progress)),
    )
