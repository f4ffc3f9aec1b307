"""What the fitted free form shows: the curves, a critical Ri, and where another form fails."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import FREE, as_closure
from jaxsl.inference._curves import NAMES, NODES, CriticalRi, Curves
from jaxsl.inference.assess._estimates import fitted_closure
from jaxsl.inference.assess._matching import Match, Table, matched
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.model._record import USTAR
from jaxsl.inference.solve._stages import NEAR_NEUTRAL, Minimum, fitted_zeta
from jaxsl.observations._clusters import Clusters

_SLIGHT = 0.01  # The free form follows the published ones to about this share of phi.
# The priors draw the curves toward the Kansas forms, and no variance is taken below the textbook
# one. So the test speaks far less often than its level says, and few clusters cannot mislead it.
_LEVEL, _FEWEST_CLUSTERS = 0.03, 16
_LAMINAR = 0.01  # Below this ustar, in m/s, a record's z/L means nothing.
_WIDEST = 20.0  # This is half a band, in logarithms.
_LEAST_REACH, _FAR = 0.1, 1.0  # A form shows beyond the first zeta, and a limit beyond the second.
# These bound d ln Ri/d ln zeta over the last three nodes. It is 0.4 where log-linear functions
# have come to 60 % of their limit, and stays near 0.5 or above it under forms that have none.
_FLAT, _FLATTENING, _SPAN = 0.1, 0.4, 3
_VAGUE = 0.4  # A level that is less sure than this, in logarithms, was not seen.
_RI_POWERS = np.array([-2.0, 1.0])  # Ri is zeta times these powers of phi_m and phi_h.


def zeta_range(minimum: Minimum) -> tuple[float, float]:
    """What the records cover, less the outermost two or the outermost two-hundredth."""
    problem, point, _ = minimum
    zeta = fitted_zeta(problem, point)
    zeta = np.sort(zeta[np.hstack([own[USTAR] for own in point.unknowns]) > _LAMINAR])
    skip = min(max(2, len(zeta) // 200), len(zeta) // 10)
    return (float(zeta[skip]), float(zeta[-1 - skip])) if len(zeta) else (0.0, 0.0)


class Rejection(NamedTuple):
    """The function and the stability at which a side is furthest from the curves."""

    function: str
    zeta: float


class FreeFit:
    """The free form at its minimum, with the slopes of its curves."""

    def __init__(self, minimum: Minimum, clusters: Clusters | None) -> None:
        self.minimum, self.zeta_range = minimum, zeta_range(minimum)
        self.closure = fitted_closure(minimum, as_closure(FREE))
        self.uncertainty = Uncertainty(*minimum[:2], clusters, measured=False)
        self.table = Table.of(self.closure)
        others = len(minimum.point.vector) - len(self.table.vector)
        self.slopes = np.pad(self.table.slopes, [(0, 0), (0, 0), (0, others)])

    def _reach(self, slope: np.ndarray) -> float:
        spread = self.uncertainty.spread(slope)
        return min(spread.quantile * spread.stderr, _WIDEST)

    def _nodes(self, side: str) -> list[int]:
        """The outermost node that the records cover on a side, and two nearer neutral."""
        sign = 1 if side == "stable" else -1
        end = sign * self.zeta_range[sign > 0]
        count, neutral = np.sum((NODES > 0) & (end >= NODES)), len(NODES) // 2
        shares = (1, 0.75, 0.5) if end > _LEAST_REACH else ()
        return [neutral + sign * round(count * share) for share in shares]

    def _test(self, closure: Closure, side: str, at: list[int]) -> tuple[Rejection | None, Match]:
        slopes = self.slopes[:, at].reshape(2 * len(at), -1)
        root, sides = self.uncertainty.whitening(slopes, _SLIGHT), [side, "unstable"]
        closure = closure.replace(prandtl=self.closure.prandtl)
        match = matched(closure, sides[: 1 + (closure.stable is None)], self.table, at, root)
        freedom = len(slopes) - 2  # Each function has a constant to spare.
        clusters = np.clip(
            self.uncertainty.spread(match.misfits @ root @ slopes).clusters, _FEWEST_CLUSTERS, 1e6
        )
        level = special.fdtrc(freedom, clusters - 1, match.misfits @ match.misfits / freedom)
        which, place = divmod(int(np.abs(np.linalg.solve(root, match.misfits)).argmax()), len(at))
        found = Rejection(NAMES[which], float(NODES[at[place]]))
        return found if level < _LEVEL else None, match

    def rejections(self, closure: Closure) -> dict[str, Rejection]:
        """The sides that no constants bring to the curves, by Wald's test."""
        nodes = {side: self._nodes(side) for side in ("unstable", "stable")}
        found = {side: self._test(closure, side, at)[0] for side, at in nodes.items() if at}
        return {side: own for side, own in found.items() if own}

    def unstable_ratios(self, closure: Closure) -> dict[str, float]:
        """The positive constants that the unstable curves suggest, over the closure's own."""
        if not (at := self._nodes("unstable")):
            return {}
        pairs = zip(
            closure.constants.items(), self._test(closure, "unstable", at)[1].vector, strict=True
        )
        return {name: math.exp(log) / float(own) for (name, own), log in pairs if own > 0}

    def _log_linear_limit(self, at: list[int]) -> tuple[float, float] | None:
        """ln Ri_cr of log-linear functions and half its interval, if the curves allow those."""
        kansas = as_closure("dyer1974")
        rejection, match = self._test(kansas, "stable", at)
        powers = np.array([{"beta_m": -2, "beta_h": 1}.get(name, 0) for name in kansas.constants])
        slope = powers @ match.gain @ self.slopes[:, at].reshape(2 * len(at), -1)
        return None if rejection else (powers @ match.vector, self._reach(slope))

    def critical(self) -> CriticalRi:
        """Ri levels off if it is flat, or if it flattens as log-linear functions make it do."""
        zeta, at = self.zeta_range[1], self._nodes("stable")
        if zeta <= NEAR_NEUTRAL:
            return CriticalRi("cannot tell", (0.0, math.inf), 0.0, zeta)
        covered = (NODES > 0) & (zeta >= NODES)
        logs = np.log(NODES[covered]) + _RI_POWERS @ self.table.values[:, covered]
        slopes = np.tensordot(_RI_POWERS, self.slopes[:, covered], 1)
        reaches = np.array([self._reach(slope) for slope in slopes])
        top = np.argmax(logs - reaches)
        answer, limit = "cannot tell", None
        if at:
            span = np.log(NODES[at[0]] / NODES[at[0] - _SPAN])
            rise = (logs[-1] - logs[-1 - _SPAN]) / span
            doubt = self._reach(slopes[-1] - slopes[-1 - _SPAN]) / span
            limit = self._log_linear_limit(at) if rise + doubt < _FLATTENING else None
            is_flat = limit or rise + doubt < _FLAT
            if is_flat and (limit[1] if limit else reaches[top]) < _VAGUE:
                answer = "levels off"
            elif rise > doubt and zeta > _FAR:
                answer = "still rises"
        log_ri, reach = limit if limit and answer == "levels off" else (logs[top], reaches[top])
        ri, low, high = np.exp(log_ri + reach * np.array([0, -1, 1])).tolist()
        return CriticalRi(answer, (low, high if answer == "levels off" else math.inf), ri, zeta)

    def curves(self, critical: CriticalRi) -> Curves:
        """The curves, with what these or more records show of a critical Ri."""
        slopes = *self.slopes, np.tensordot(_RI_POWERS, self.slopes, 1)
        reach = {
            name: tuple(round(self._reach(slope), 5) for slope in own)
            for name, own in zip(NAMES, slopes, strict=True)
        }
        return Curves(self.closure, self.zeta_range, critical, tuple(NODES.tolist()), reach)
