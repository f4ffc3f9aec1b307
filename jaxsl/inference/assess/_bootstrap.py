"""The constants refitted to resamples of whole clusters, in batches."""

import dataclasses

import numpy as np

from jaxsl.inference.assess._uncertainty import Uncertainty, cluster_sums
from jaxsl.inference.solve._descent import LOOSE, ROUGH, minimise_many
from jaxsl.inference.solve._objective import hessian
from jaxsl.inference.solve._optimisers import newton_step
from jaxsl.inference.solve._problem import Point, Problem
from jaxsl.observations._clusters import Clusters

# The cost is a parabola over a move of this size in the logarithms of the closure's constants.
_SMALL_MOVE = 0.03


def _tolerance(problem: Problem, uncertainty: Uncertainty) -> float:
    """The fall in cost that a descent may leave to a last Newton step, which is not checked.

    A constant that the data hardly tell lies in a long, curved valley. Resamples that stopped early
    in it would stay too near the fit, and make the interval too narrow.
    """
    units = np.eye(len(problem.keys))[problem.is_shared]
    widest = max(uncertainty.spread(unit).stderr for unit in units)
    return float(np.clip(0.5 * (_SMALL_MOVE / max(widest, 1e-9)) ** 2, LOOSE / 10, ROUGH))


def _after_last_step(problem: Problem, found: Point, tolerance: float) -> np.ndarray:
    step = newton_step(found.vector, found.gradient, hessian(problem, found), problem.search)[0]
    return found.vector + (found.remaining <= tolerance) * step / max(1.0, 5 * np.abs(step).max())


def bootstrap(
    problem: Problem, uncertainty: Uncertainty, clusters: Clusters, count: int, seed: int
) -> np.ndarray:
    """The vector refitted to `count` resamples of whole clusters, (count, entries)."""
    random, search, point = np.random.default_rng(seed), problem.search, uncertainty.point
    prior, scores = search.prior_precision, cluster_sums(problem, point, clusters, "score")
    spread = np.where(prior > 0, 1 / np.sqrt(prior + (prior == 0)), 0.0)

    def resample() -> tuple[Problem, Point]:
        """Its problem, and a Newton step from the fit toward its minimum."""
        chosen = random.integers(clusters.total, size=clusters.total)
        draws = np.bincount(chosen, minlength=clusters.total)
        # The priors are data too, so their means are resampled with the days.
        shift = spread * random.standard_normal(len(prior))
        derived = tuple(
            dataclasses.replace(x, mean=random.normal(x.mean, x.precision**-0.5))
            for x in search.derived
        )
        other = problem.replace(
            search=search._replace(prior_mean=search.prior_mean + shift, derived=derived)
        )
        gradient = point.gradient + scores @ (draws - 1)
        gradient += other.search.prior(point.vector)[1] - search.prior(point.vector)[1]
        step = newton_step(point.vector, gradient, uncertainty.hessian, search)[0]
        start = point._replace(vector=point.vector + step / max(1.0, np.abs(step).max()), cost=0.0)
        weight = draws[clusters.number]
        return other.reweighted(weight).subset(start, weight > 0)

    tolerance = _tolerance(problem, uncertainty)
    minima = minimise_many((resample() for _ in range(count)), tolerance, "bootstrap, resamples")
    return np.array([_after_last_step(*minimum, tolerance) for minimum in minima])
