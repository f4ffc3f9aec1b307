"""Intervals that hold when errors are correlated within clusters of records."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsl.inference.model._estimate import Estimate
from jaxsl.inference.solve._objective import evaluate, hessian
from jaxsl.inference.solve._problem import Point, Problem
from jaxsl.observations._clusters import Clusters

_FLAT = 1e-4  # It leaves a constant with no information a standard error of 100 in its log.
_WIDEST = math.log(5)  # This is half the width, in logarithms, of an interval that still tells.
_FEWEST_CLUSTERS = 2.0
_MANY_RECORDS = 20_000


class Spread(NamedTuple):
    """The uncertainty of a linear function of the parameter vector."""

    stderr: float
    textbook_stderr: float  # This is what it would be if all errors were independent.
    clusters: float  # So many effectively bear on it.
    quantile: float  # So many standard errors make half a 95 % interval.


def _root_of_inverse(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(matrix + np.diag(_FLAT + 1e-12 * np.diag(matrix)))).T


def _measured_inverse_hessian(problem: Problem, point: Point, free: np.ndarray) -> np.ndarray:
    """From the gradient's change over two standard errors along each Gauss-Newton direction.

    That averages over records that switch between minima. It suits the plain model only: nuisance
    terms make curved valleys, and straight probes climb their walls.
    """
    basis = _root_of_inverse(point.curvature[np.ix_(free, free)])

    def gradient(shift: np.ndarray) -> np.ndarray:
        vector = point.vector.copy()
        vector[free] += shift
        return evaluate(problem, vector, point.unknowns).gradient[free] + _FLAT * shift

    rows = []
    for count, direction in enumerate(basis.T, 1):
        problem.tell(f"standard errors: {count} of {len(basis)}")
        size = min(2.0, 0.2 / np.abs(direction).max())
        if problem.count < _MANY_RECORDS:
            change = (gradient(size * direction) - gradient(-size * direction)) / 2
        else:
            change = gradient(size * direction) - point.gradient[free]
        rows.append(change @ basis / size)
    ratio = np.where(np.isfinite(rows), rows, np.eye(len(rows)))
    values, vectors = np.linalg.eigh((ratio + ratio.T) / 2)
    root = basis @ vectors / np.sqrt(np.clip(values, 0.1, 2.0))
    return root @ root.T


def cluster_sums(problem: Problem, point: Point, clusters: Clusters, field: str) -> np.ndarray:
    """The records' "score" or "information" summed by cluster, (entries, clusters)."""
    sums, first = np.zeros((len(point.vector), clusters.total)), 0
    for tower, each in zip(problem.towers, point.records, strict=True):
        number = clusters.number[first : first + len(each.cost)]
        # The information is weighted already.
        rows = each.score * tower.records.weight if field == "score" else each.information
        sums[tower.index] += [np.bincount(number, row, clusters.total) for row in rows]
        first += len(number)
    return sums


class Uncertainty:
    """The sandwich covariance of the free entries (Liang and Zeger's, by cluster)."""

    def __init__(
        self, problem: Problem, point: Point, clusters: Clusters | None, measured: bool = True
    ) -> None:
        """With no `clusters`, it is the textbook covariance."""
        self.search, self.point, self.clusters = problem.search, point, clusters
        self.free = free = self.search.free
        self.hessian = hessian(problem, point)
        if measured and problem.is_plain and free.any():
            self.bread = _measured_inverse_hessian(problem, point, free)
        else:
            root = _root_of_inverse(self.hessian[np.ix_(free, free)])
            self.bread = root @ root.T
        self.covariance = self.bread
        if clusters is not None:
            self.scores = cluster_sums(problem, point, clusters, "score")
            self._information = cluster_sums(problem, point, clusters, "information")
            influence = self.bread @ self.scores[free]
            # Offsets scatter about their prior as clusters scatter about the truth.
            prior = point.prior[np.ix_(free, free)]
            self._from_prior = self.bread @ prior @ self.bread
            self.covariance = influence @ influence.T + self._from_prior

    def score_test(self, held: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        """The Newton step that held entries would take if freed, its covariance and freedom.

        This is Rao's test with the scores clustered, which needs no further fit.
        """
        vector, matrix = self.point.vector, self.hessian
        free = self.search.inside(vector)
        root = _root_of_inverse(matrix[np.ix_(free, free)])
        absorbed = matrix[np.ix_(held, free)] @ root @ root.T
        left = matrix[np.ix_(held, held)] - absorbed @ matrix[np.ix_(free, held)]
        inverse = np.linalg.inv(left + _FLAT * np.eye(len(held)))
        step = -inverse @ (self.point.gradient[held] - absorbed @ self.point.gradient[free])
        if self.clusters is None:
            return step, inverse, math.inf
        shares = self._information[held].sum(axis=0) + 1e-150
        shares, count = shares / shares.sum(), shares.sum() ** 2 / np.sum(shares**2)
        scores = self.scores[held] - absorbed @ self.scores[free]
        scores -= scores.sum(axis=1, keepdims=True) * shares
        meat = scores @ scores.T * count / max(count - 1, 0.5)
        meat += absorbed @ self.point.prior[np.ix_(free, free)] @ absorbed.T
        covariance = inverse @ meat @ inverse
        excess = np.maximum(np.diag(inverse) - np.diag(covariance), 0.0)
        return step, covariance + np.diag(excess), max(count - 1, 0.5)

    def spread(self, slope: np.ndarray) -> Spread:
        """It is never below the textbook error, since a sandwich of few clusters can be small."""
        slope = slope[self.free]
        textbook = float(slope @ self.bread @ slope)
        if self.clusters is None or textbook == 0:
            return Spread(textbook**0.5, textbook**0.5, math.inf, float(special.ndtri(0.975)))
        # Satterthwaite's count: ten days of which one holds all the stable hours count as one.
        shares = (self.bread @ slope) ** 2 @ self._information[self.free] + 1e-150
        count = float(shares.sum() ** 2 / np.sum(shares**2))
        freedom = max(count - 1, 0.5)
        from_prior = float(slope @ self._from_prior @ slope)
        from_data = (float(slope @ self.covariance @ slope) - from_prior) * (freedom + 1) / freedom
        variance = max(from_prior + from_data, textbook)
        if from_prior > 0.5 * variance:
            freedom *= (variance / (variance - from_prior + 1e-9 * variance)) ** 2
        return Spread(
            variance**0.5, textbook**0.5, freedom + 1, float(special.stdtrit(freedom, 0.975))
        )

    def estimate(
        self, value: float, slope: np.ndarray, is_log: bool, scale: float = 1.0
    ) -> Estimate:
        """For a quantity whose logarithm, or value over `scale`, has this gradient."""
        spread = self.spread(slope)
        half, lowest = spread.quantile * spread.stderr, 0.0 if is_log else -math.inf
        if self.clusters is not None and spread.clusters < _FEWEST_CLUSTERS:
            reason = f"it rests on about one {self.clusters.unit}, so its error cannot be told"
            return Estimate.undetermined(value, reason, lowest)
        if spread.stderr > (4.0 if is_log else 50.0):
            return Estimate.undetermined(value, "any value fits the data about as well", lowest)
        if not is_log:
            return Estimate(
                value, scale * spread.stderr, (value - scale * half, value + scale * half)
            )
        note = "the data leave it open by more than a factor of 25" if half > _WIDEST else ""
        interval = (value * math.exp(-half), value * math.exp(half))
        return Estimate(value, value * spread.stderr, interval, not note, note)

    def unbounded(self, index: int) -> tuple[float, float]:
        """An entry's value and standard error, as they would be if it had no bounds."""
        coding, entry = self.search.coding.taking(index), self.point.vector[index]
        stderr = self.spread(np.eye(len(self.free))[index]).stderr
        if not self.search.inside(self.point.vector)[index]:
            step, covariance, _ = self.score_test([index])
            entry, stderr = entry + step[0], math.sqrt(covariance[0, 0])
        return float(coding.decoded(entry)), float(coding.slope(entry) * stderr)

    def entry(self, index: int, slope: np.ndarray) -> Estimate:
        """The estimate of one entry, within its bounds. `slope` differs from a unit if centred."""
        vector, search, coding = self.point.vector, self.search, self.search.coding.taking(index)
        ends = np.array([slope @ vector, search.lower[index], search.upper[index]])
        value, low, high = coding.decoded(ends).tolist()
        found = self.estimate(value, slope, bool(coding.is_log), float(coding.scale))
        if math.isinf(found.stderr):
            return found
        interval = (max(found.interval[0], low), min(found.interval[1], high))
        found = dataclasses.replace(found, interval=interval)
        if not search.lower[index] < vector[index] < search.upper[index]:
            return dataclasses.replace(found, determined=False, note="the fit ran into its bound")
        return found

    def correlation(self, slopes: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
        """Between the quantities with these gradients."""
        rows = np.reshape(
            [slope[self.free] for slope in slopes.values()], (len(slopes), self.free.sum())
        )
        covariance = rows @ self.covariance @ rows.T
        scale = np.sqrt(np.diag(covariance)) + 1e-150
        matrix = np.clip(covariance / np.outer(scale, scale), -1, 1)
        return {
            a: dict(zip(slopes, row.tolist(), strict=True))
            for a, row in zip(slopes, matrix, strict=True)
        }
