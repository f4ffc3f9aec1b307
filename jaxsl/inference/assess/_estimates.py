"""The constants at a minimum, by name, with their intervals or the reason that they have none."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxsl.closures._closure import Closure
from jaxsl.inference._result import Estimate
from jaxsl.inference._screening import Screened
from jaxsl.inference.assess._critical import estimate_ri_cr, ri_cr_at
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.model._flaws import TERMS
from jaxsl.inference.model._site import OFFSET, Site
from jaxsl.inference.model._vector import Q_UNIT, decoded
from jaxsl.inference.solve._stages import NEAR_NEUTRAL, TOO_FEW_RECORDS, Minimum, fitted_zeta
from jaxsl.observations._levels import sensor_keys
from jaxsl.observations._profiles import FLUXES, MEANS, Profiles
from jaxsl.observations._screen import tells_stability_by_wind_alone

NO_INTERVAL = "trained with the network: no interval"


class Estimates(NamedTuple):
    """Estimates by name, and the gradient in the vector of those that the fit moved."""

    values: dict[str, Estimate]
    slopes: dict[str, np.ndarray]


def fitted_closure(minimum: Minimum, like: Closure) -> Closure:
    """The closure with Python numbers for constants, under the name of the one given."""
    found = minimum.problem.model_at(minimum.point.vector).closure
    found = jax.tree.map(lambda x: float(x) if np.ndim(x) == 0 else x, found)
    constants = {"kappa": found.kappa, "prandtl": found.prandtl}
    return Closure(
        found.unstable, found.stable, **constants, name=like.name, zeta_range=like.zeta_range
    )


def fitted_site(minimum: Minimum, number: int, screened: Screened) -> Site:
    """One tower's site with the fitted values as Python numbers."""
    model = minimum.problem.model_at(minimum.point.vector, number)
    model = jax.tree.map(lambda x: float(x) if np.ndim(x) == 0 else x, model)
    site, keys, z0m = screened.site, sensor_keys(screened.obs), model.roughness
    if not isinstance(z0m, eqx.Module):
        index = minimum.problem.towers[number].records.site_index
        z0m = float(z0m[0]) if z0m.size == 1 else math.exp(np.log(z0m)[index].mean())

    def by_key(variables: tuple[str, ...], values: np.ndarray) -> dict[str, float]:
        return dict(
            zip([key for name in variables for key in keys[name]], values.tolist(), strict=False)
        )

    flaws = model.flaws
    return dataclasses.replace(
        site,
        z0m=z0m,
        d=model.d,
        sector_z0m=tuple(model.roughness.tolist()) if site.sector_edges else (),
        z0h=model.z0h,
        z0q=model.z0q,
        offsets={
            key: offset
            for name in OFFSET
            if keys[name]
            for key, offset in by_key((name,), getattr(model, f"{name}_offsets")).items()
        },
        gains=by_key(("wind",), model.gains) | (by_key(FLUXES, flaws.flux_gains) if flaws else {}),
        sublayer=model.sublayer,
        nuisance={name: getattr(flaws, name) for name in site.nuisance},
        rose=tuple(np.exp(flaws.rose).tolist()) if flaws and flaws.rose.any() else (),
    )


def entries_of(minimum: Minimum, number: int) -> dict[str, int]:
    """The position in the vector of each of a tower's entries, by the name that the site uses."""
    problem, tower = minimum.problem, minimum.problem.towers[number]
    names = [problem.names[i] for i in tower.positions]
    own = len(tower.model.closure.constants)
    # Every tower has a displacement, so that entry shows what its names begin with.
    prefix = min((name for name in names[own:] if name.endswith("displacement")), key=len)
    prefix = prefix.removesuffix("displacement")
    local = names[:own] + [name.removeprefix(prefix) for name in names[own:]]
    return dict(zip(local, tower.positions, strict=True))


def _why_held(minimum: Minimum, index: int, name: str, obs: Profiles) -> str:
    problem, point, held = minimum
    if held[index] == TOO_FEW_RECORDS:
        side = problem.towers[0].model.closure._paths()[name][0]
        zeta = np.hstack([fitted_zeta(problem, point, i) for i in range(len(problem.towers))])
        count = np.sum((zeta if side == "stable" else -zeta) > NEAR_NEUTRAL)
        return f"it needs {side} records, and {count or 'none'} are {side}"
    if name == "kappa":
        return "it drops out of profiles; it needs a measured ustar"
    if name == "prandtl":
        return "it drops out of profiles; it needs a measured ustar and heat flux"
    if name.startswith("z0m["):
        return "no record from this sector tells it"
    if name in ("z0m", "displacement"):
        return "it needs more wind levels, or a measured ustar"
    if name in ("z0h", "z0q"):
        return "it needs a second level in the air, or a measured flux"
    if tells_stability_by_wind_alone(obs):
        return "wind alone cannot tell it from L; it needs two thermometers or a heat flux"
    return "these sensors cannot tell it from the other unknowns"


def _named(
    minimum: Minimum, entries: dict[str, int], obs: Profiles, uncertainty: Uncertainty | None
) -> Estimates:
    search, vector = minimum.problem.search, minimum.point.vector
    found, values = Estimates({}, {}), decoded(vector, search.is_log).tolist()
    for name, i in entries.items():
        lowest = 0.0 if search.is_log[i] else -math.inf
        if minimum.held[i]:
            found.values[name] = Estimate.undetermined(
                values[i], _why_held(minimum, i, name, obs), lowest
            )
        elif search.free[i] and uncertainty is None:
            # An interval at fixed weights would leave out the network's own freedom.
            found.values[name] = Estimate(values[i], math.inf, (lowest, math.inf), note=NO_INTERVAL)
        elif search.free[i] and uncertainty is not None:
            found.values[name], found.slopes[name] = uncertainty.entry(i), np.eye(len(vector))[i]
    return found


def closure_estimates(
    minimum: Minimum, obs: Profiles, uncertainty: Uncertainty | None, profile: bool = True
) -> Estimates:
    """The closure's free constants, and Ri_cr. A trained closure comes with no `uncertainty`."""
    problem, point, held = minimum
    names = list(problem.towers[0].model.closure.constants)
    found = _named(minimum, {name: i for i, name in enumerate(names)}, obs, uncertainty)
    if uncertainty is not None:
        reasons = {name: found.values[name].note for i, name in enumerate(names) if held[i]}
        found.values["ri_cr"] = estimate_ri_cr(problem, point, uncertainty, reasons, profile)
        if 0 < found.values["ri_cr"].stderr < math.inf:
            found.slopes["ri_cr"] = ri_cr_at(problem, point.vector)[1]
    return found


def site_estimates(
    minimum: Minimum, number: int, obs: Profiles, site: Site, uncertainty: Uncertainty | None
) -> Estimates:
    """A site's free constants and z0m, under their own names, without the nuisance terms."""
    tower, entries = minimum.problem.towers[number], entries_of(minimum, number)
    own = list(entries)[len(tower.model.closure.constants) :]
    named = {name: entries[name] for name in own if ":" not in name and name not in TERMS}
    found = _named(minimum, named, obs, uncertainty)
    if site.sector_edges and uncertainty is not None:
        sectors = np.array([entries[name] for name in site.roughness_names])
        counts = np.bincount(sectors[tower.records.site_index], minlength=len(minimum.held))
        found.slopes["z0m"] = counts / len(obs)
        found.values["z0m"] = uncertainty.estimate(site.z0m, found.slopes["z0m"], True)
    elif site.sector_edges:
        found.values["z0m"] = Estimate(site.z0m, math.inf, (0.0, math.inf), note=NO_INTERVAL)
    elif site.roughness_names:
        found.values.setdefault("z0m", Estimate.exact(site.z0m, "given"))
    if isinstance(site.z0h, float):
        found.values.setdefault("z0h", Estimate.exact(site.z0h, "given"))
    return found


def nuisance_estimates(
    minimum: Minimum, number: int, obs: Profiles, uncertainty: Uncertainty | None
) -> dict[str, Estimate]:
    """The constants of the nuisance terms that are switched on."""
    entries = entries_of(minimum, number)
    has_terms = minimum.problem.towers[number].model.flaws is not None
    return _named(
        minimum, {name: entries[name] for name in TERMS * has_terms}, obs, uncertainty
    ).values


def sensor_estimates(
    minimum: Minimum, number: int, obs: Profiles, site: Site, uncertainty: Uncertainty
) -> dict[str, Estimate]:
    """Each sensor's fitted gain or offset."""
    entries, keys = entries_of(minimum, number), sensor_keys(obs)
    units = np.eye(len(minimum.held))
    row = {key: units[entries[f"sensor:{key}"]] for key in (*site.gains, *site.offsets)}
    found = {
        key: uncertainty.estimate(gain, row[key], True)
        for key, gain in site.gains.items()
        if row[key] @ uncertainty.free
    }
    for key, offset in site.offsets.items():
        variable = next(name for name in OFFSET if key in keys[name])
        unit = Q_UNIT if variable.startswith("q") else 1.0
        common = np.mean([row[other] for other in keys[variable]], axis=0) * (variable in MEANS)
        found[key] = uncertainty.estimate(offset, unit * (row[key] - common), False)
    return found


def with_bootstrap(minimum: Minimum, found: Estimates, vectors: np.ndarray) -> Estimates:
    """The estimates with intervals from the vectors of resamples."""
    problem, changed = minimum.problem, {}
    for name, slope in found.slopes.items():
        shifts, value = (vectors - minimum.point.vector) @ slope, found.values[name].value
        is_log = problem.search.is_log[slope != 0].all()
        samples = value * np.exp(shifts) if is_log else value + shifts
        if name == "ri_cr":
            samples = np.array([ri_cr_at(problem, vector)[0] for vector in vectors])
        low, high = np.quantile(samples, [0.025, 0.975], method="weibull").tolist()
        changed[name] = dataclasses.replace(found.values[name], bootstrap_interval=(low, high))
    return found._replace(values=found.values | changed)
