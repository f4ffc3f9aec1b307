"""What a fit says of the critical Richardson number."""

import math

import numpy as np

from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.model._estimate import Estimate
from jaxsl.inference.model._vector import Derived, log_ri_cr
from jaxsl.inference.solve._descent import LOOSE, minimise
from jaxsl.inference.solve._problem import Point, Problem
from jaxsl.observations._profiles import Profiles, mean_over_levels
from jaxsl.physics.constants import GRAVITY

_RANGE = (1e-3, 100.0)  # An interval that reaches one of these is open there.
# Below this relative error the likelihood is a parabola. Gaussian priors keep it one for longer.
_NARROW, _NARROW_WITH_PRIORS = 0.03, 0.15


def ri_cr_at(problem: Problem, vector: np.ndarray) -> tuple[float, np.ndarray]:
    """Ri_cr, and the gradient of its logarithm in the vector."""
    critical = Derived(log_ri_cr, problem.towers[0].model.closure)
    log_value, slope = critical.at(vector, problem.search.coding)
    return math.exp(log_value), np.where(np.abs(slope) > 1e-9, slope, 0.0)


def _profile_end(problem: Problem, point: Point, uncertainty: Uncertainty, sign: int) -> float:
    """Where the cost, minimised over all else, has risen as far as 95 % allows.

    The rise is scaled by clustered over textbook variance, since records are not independent.
    """
    value, slope = ri_cr_at(problem, point.vector)
    spread, search = uncertainty.spread(slope), problem.search
    wanted = spread.quantile * spread.stderr / spread.textbook_stderr
    furthest = abs(math.log(_RANGE[sign > 0] / np.clip(value, *_RANGE)))
    stiffness = 1e4 / min(spread.textbook_stderr, 0.1) ** 2
    path = np.zeros_like(slope)
    path[uncertainty.free] = uncertainty.bread @ slope[uncertainty.free]
    path /= path @ slope

    def rise(distance: float, near: Point) -> tuple[float, Point]:
        target = math.log(value) + sign * distance
        pin = Derived(log_ri_cr, problem.towers[0].model.closure, target, stiffness)
        pinned = search._replace(derived=(*search.derived, pin))
        gap = target - math.log(ri_cr_at(problem, near.vector)[0])
        start = near._replace(vector=near.vector + path * gap)
        stage = "profile likelihood of Ri_cr"
        found = minimise(
            problem.replace(search=pinned, optimizer=None), start, LOOSE * wanted / 2, stage
        )
        return math.sqrt(2 * max(found.cost - point.cost, 0.0)), found

    inside, outside = (0.0, 0.0), None
    distance, near = min(spread.quantile * spread.stderr, 1.0, furthest), point
    for _ in range(12):
        height, found = rise(distance, near)
        if abs(height / wanted - 1) < 0.02:
            break
        if height < wanted and distance >= furthest:
            return math.inf if sign > 0 else 0.0
        if height < wanted:
            inside, near = (distance, height), found
        else:
            outside = (distance, min(height, 4 * wanted))
        if outside is None:
            distance = min(distance * np.clip(1.02 * wanted / (height + 1e-9), 1.05, 3.0), furthest)
        else:
            share = np.clip((wanted - inside[1]) / (outside[1] - inside[1]), 0.1, 0.95)
            distance = inside[0] + share * (outside[0] - inside[0])
    return ri_cr_at(problem, found.vector)[0]


def estimate_ri_cr(
    problem: Problem, point: Point, uncertainty: Uncertainty, held: dict[int, str], profile: bool
) -> Estimate:
    """Ri_cr with its profile-likelihood interval. `held` has the constants that no data tell."""
    value, slope = ri_cr_at(problem, point.vector)
    if math.isinf(value):
        return Estimate(value, math.inf, (value, value), False, "this form has no critical value")
    for index, reason in held.items():
        if slope[index] and (name := problem.keys[index].name) not in ("kappa", "prandtl"):
            return Estimate.undetermined(value, reason if name == "ri_cr" else f"it needs {name}")
    if not slope[uncertainty.free].any():
        return Estimate.exact(
            value, "fixed by the form or by constants held: the fit cannot move it"
        )
    found, spread = uncertainty.estimate(value, slope, True), uncertainty.spread(slope)
    narrow = _NARROW if problem.is_plain else _NARROW_WITH_PRIORS
    if not profile or spread.stderr < narrow or spread.clusters < 2:
        return found
    low, high = (_profile_end(problem, point, uncertainty, sign) for sign in (-1, 1))
    note = ""
    if math.isinf(high):
        note = "the data fit as well with no critical value"
    elif high > 25 * low:
        note = "the data leave it open by more than a factor of 25"
    return Estimate(value, found.stderr, (min(low, value), max(high, value)), not note, note)


def largest_richardson(obs: Profiles, spiked: np.ndarray) -> float:
    """The largest Ri = (g/theta) dtheta/dz/(dU/dz)^2 across the tower, by slopes against ln z."""

    def log_slope(z: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_z = np.log(np.where(np.isfinite(values), z - obs.d, np.nan))
        centre = mean_over_levels(log_z)
        variance = mean_over_levels((log_z - centre[:, None]) ** 2)
        covariance = mean_over_levels((log_z - centre[:, None]) * values)
        return covariance / np.where(variance > 1e-12, variance, np.nan), np.exp(centre)

    shear, z_wind = log_slope(obs.z_wind, obs.wind)
    lapse, z_theta = log_slope(obs.z_theta, obs.theta)
    shear = np.where((shear > 0) & ~spiked, shear, np.nan)
    ri = GRAVITY / mean_over_levels(obs.theta) * lapse / z_theta * (z_wind / shear) ** 2
    # The top hundredth is mostly noise in a vanishing shear.
    return float(np.nanquantile(ri, 0.99, method="lower")) if np.isfinite(ri).any() else math.nan
