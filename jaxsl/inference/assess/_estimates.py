"""The constants at a minimum, by name, with their intervals or the reason that they have none."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._core.parameters import declared
from jaxsl.closures._closure import Closure
from jaxsl.inference._screening import Screened
from jaxsl.inference.assess._critical import estimate_ri_cr, ri_cr_at
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.model._estimate import Estimate
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._site import Site
from jaxsl.inference.solve._problem import Problem
from jaxsl.inference.solve._stages import NEAR_NEUTRAL, TOO_FEW_RECORDS, Minimum, fitted_zeta
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import tells_stability_by_wind_alone

NO_INTERVAL = "trained with the network: no interval"
_NEEDS = {
    ("closure", "kappa"): "it drops out of profiles; it needs a measured ustar",
    ("closure", "prandtl"): "it drops out of profiles; it needs a measured ustar and heat flux",
    **dict.fromkeys([("roughness",), ("d",)], "it needs more wind levels, or a measured ustar"),
    **dict.fromkeys([("z0h",), ("z0q",)], "it needs a second level in the air, or a measured flux"),
}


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
    """One tower's site with the fitted values."""
    problem, point, _ = minimum
    index = problem.towers[number].records.site_index
    return screened.site._fitted(problem.model_at(point.vector, number), screened.obs, index)


def _why_held(minimum: Minimum, index: int, obs: Profiles) -> str:
    (problem, point, held), key = minimum, minimum.problem.keys[index]
    if held[index] == TOO_FEW_RECORDS:
        side = key.path[1]
        zeta = np.hstack([fitted_zeta(problem, point, i) for i in range(len(problem.towers))])
        count = np.sum((zeta if side == "stable" else -zeta) > NEAR_NEUTRAL)
        return f"it needs {side} records, and {count or 'none'} are {side}"
    if key.path == ("roughness",) and key.item:
        return "no record from this sector tells it"
    if key.path in _NEEDS:
        return _NEEDS[key.path]
    if key.role is Role.CLOSURE and tells_stability_by_wind_alone(obs):
        return "wind alone cannot tell it from L; it needs two thermometers or a heat flux"
    return "these sensors cannot tell it from the other unknowns"


def entry_estimates(
    minimum: Minimum, entries: Mapping[str, int], obs: Any, uncertainty: Uncertainty | None
) -> Estimates:
    """Those of these entries that were free, under the names given."""
    problem, vector, found = minimum.problem, minimum.point.vector, Estimates({}, {})
    for name, i in entries.items():
        key, coding, slope = (
            problem.keys[i],
            problem.search.coding.taking(i),
            np.eye(len(vector))[i],
        )
        if getattr(declared(key.owner).get(key.path[-1]), "centred", False):
            alike = problem.entries(path=key.path, site=key.site)
            slope[alike] -= 1 / len(alike)
        value, lowest = float(coding.decoded(slope @ vector)), 0.0 if coding.is_log else -math.inf
        if minimum.held[i]:
            found.values[name] = Estimate.undetermined(value, _why_held(minimum, i, obs), lowest)
        elif problem.search.free[i] and uncertainty is None:
            # An interval at fixed weights would leave out the network's own freedom.
            found.values[name] = Estimate(value, math.inf, (lowest, math.inf), note=NO_INTERVAL)
        elif problem.search.free[i] and uncertainty is not None:
            found.values[name], found.slopes[name] = uncertainty.entry(i, slope), slope
    return found


def of_role(problem: Problem, number: int, *roles: Role) -> dict[str, int]:
    """One tower's entries by the names that its site uses; a sensor's are under its own name."""
    keys = [(problem.keys[i], i) for role in roles for i in problem.entries(number, role=role)]
    return {key.item if key.role is Role.SENSOR else key.local_name: i for key, i in keys}


def closure_estimates(
    minimum: Minimum, obs: Profiles, uncertainty: Uncertainty | None, profile: bool = True
) -> Estimates:
    """The closure's free constants, and Ri_cr. A trained closure comes with no `uncertainty`."""
    problem, point, held = minimum
    entries = of_role(problem, 0, Role.CLOSURE)
    if (own := entries.get("ri_cr")) is not None:
        # A side may call a constant so, although the closure's critical value is another.
        closure = problem.model_at(point.vector).closure
        if not math.isclose(closure.constants["ri_cr"], closure.ri_cr, rel_tol=1e-6):
            entries[f"ri_cr_{problem.keys[own].path[1]}"] = entries.pop("ri_cr")
    found = entry_estimates(minimum, entries, obs, uncertainty)
    if uncertainty is not None:
        reasons = {i: found.values[name].note for name, i in entries.items() if held[i]}
        found.values["ri_cr"] = estimate_ri_cr(problem, point, uncertainty, reasons, profile)
        if 0 < found.values["ri_cr"].stderr < math.inf:
            found.slopes["ri_cr"] = ri_cr_at(problem, point.vector)[1]
    return found


def site_estimates(
    minimum: Minimum, number: int, obs: Profiles, site: Site, uncertainty: Uncertainty | None
) -> Estimates:
    """A site's free constants and z0m, under their own names, without the nuisance terms."""
    problem = minimum.problem
    found = entry_estimates(
        minimum, of_role(problem, number, Role.GROUND, Role.OWN), obs, uncertainty
    )
    if site.sector_edges and uncertainty is not None:
        sectors = np.array(problem.entries(number, path=("roughness",)))
        used = sectors[problem.towers[number].records.site_index]
        found.slopes["z0m"] = np.bincount(used, minlength=len(problem.keys)) / len(obs)
        found.values["z0m"] = uncertainty.estimate(site.z0m, found.slopes["z0m"], True)
    elif site.sector_edges:
        found.values["z0m"] = Estimate(site.z0m, math.inf, (0.0, math.inf), note=NO_INTERVAL)
    elif site.roughness_names:
        found.values.setdefault("z0m", Estimate.exact(site.z0m, "given"))
    if isinstance(site.z0h, float):
        found.values.setdefault("z0h", Estimate.exact(site.z0h, "given"))
    return found


def with_bootstrap(minimum: Minimum, found: Estimates, vectors: np.ndarray) -> Estimates:
    """The estimates with intervals from the vectors of resamples."""
    problem, changed = minimum.problem, {}
    for name, slope in found.slopes.items():
        shifts, value = (vectors - minimum.point.vector) @ slope, found.values[name].value
        coding = problem.search.coding.taking(slope.argmax())
        samples = value * np.exp(shifts) if coding.is_log else value + coding.scale * shifts
        if name == "ri_cr":
            samples = np.array([ri_cr_at(problem, vector)[0] for vector in vectors])
        low, high = np.quantile(samples, [0.025, 0.975], method="weibull").tolist()
        changed[name] = dataclasses.replace(found.values[name], bootstrap_interval=(low, high))
    return found._replace(values=found.values | changed)
