"""Closures ranked by their held-out costs, and what the ranking says of the founding disputes."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from jaxsl.observations._clusters import Clusters
from jaxsl.observations._screen import Screening

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_STABLE = 10


class Candidate(NamedTuple):
    """A closure, fitted to all records, and each record's cost when its day was held out."""

    name: str
    refitted: bool
    closure: Any  # Under a score by flux error it is a scheme, which has `constants` too.
    costs: np.ndarray
    converged: bool
    undetermined: tuple[str, ...] = ()
    is_control: bool = False  # It was trained on shuffled features, and takes no place.


@dataclasses.dataclass(frozen=True)
class Rank:
    """One closure's place. Costs are minus the log-likelihood of a held-out record, on average.

    Under a score by flux error, the cost is the RMS error of that flux, in its own unit.

    Attributes:
        name: the closure's.
        refitted: whether its constants were fitted to the other days, or kept as given.
        cost: lower is better.
        difference: its cost less the best closure's.
        stderr, interval: of that difference, by day; the interval is 95 %.
        constants: as given, or fitted to all days; None for those that the data cannot tell.
        converged: whether every fit converged.
    """

    name: str
    refitted: bool
    cost: float
    difference: float
    stderr: float
    interval: tuple[float, float]
    constants: dict[str, float | None]
    converged: bool


@dataclasses.dataclass(frozen=True)
class Verdict:
    """An answer, "yes", "no" or "cannot tell", and the evidence in a sentence."""

    answer: str
    evidence: str


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Closures ranked on held-out days, best first.

    Attributes:
        constant_beta: whether phi_m is linear in zeta in stable air.
        critical_ri: whether Ri levels off at a critical value.
        held_out: what was held out, such as "29 days in 5 folds".
        score: "cost", or the flux whose RMS error is the cost.
        by_flux: under a score by flux error, the ranking by each flux that was measured.
        controls: for each entry with features, the same trained on shuffled ones. Its difference is
            from that entry refitted, and is what the features are worth.
    """

    ranking: tuple[Rank, ...]
    constant_beta: Verdict
    critical_ri: Verdict
    n_profiles: int
    held_out: str
    screening: Screening
    warnings: tuple[str, ...]
    score: str = "cost"
    by_flux: dict[str, tuple[Rank, ...]] = dataclasses.field(default_factory=dict)
    controls: dict[str, Rank] = dataclasses.field(default_factory=dict)

    @property
    def measure(self) -> str:
        """What the ranks' costs are, with their unit."""
        unit = "K m/s" if self.score.startswith("wtheta") else "m/s"
        return "cost" if self.score == "cost" else f"RMS error of {self.score}, {unit}"

    def to_pandas(self) -> "pd.DataFrame":
        """The ranking as a table.

        Returns:
            A row for each place: the fields of `Rank`, and `low` and `high` for its interval.
        """
        import pandas as pd

        table = pd.DataFrame([dataclasses.asdict(rank) for rank in self.ranking])
        table[["low", "high"]] = table.pop("interval").tolist()
        return table


def _mean_difference(
    difference: np.ndarray, chosen: np.ndarray, clusters: Clusters, pairs: int = 1
) -> tuple[float, float, float]:
    """The mean over chosen records, its error by cluster, and half its 95 % interval."""
    mean = float(difference[chosen].mean())
    sums, sizes = clusters.sums(np.stack([np.where(chosen, difference - mean, 0.0), chosen]))
    count = int(np.sum(sizes > 0))
    if count < 2:
        return mean, math.inf, math.inf
    stderr = float(np.sqrt(np.sum(sums**2) * count / (count - 1)) / sizes.sum())
    return mean, stderr, stderr * float(special.stdtrit(count - 1, 1 - 0.025 / pairs))


def _rank(candidate: Candidate, other: Candidate, clusters: Clusters) -> Rank:
    name, refitted, closure, costs, converged, undetermined, _ = candidate
    mean, stderr, half = _mean_difference(costs - other.costs, np.ones(len(costs), bool), clusters)
    constants = {k: None if k in undetermined else float(v) for k, v in closure.constants.items()}
    interval = (mean - half, mean + half)
    return Rank(name, refitted, float(costs.mean()), mean, stderr, interval, constants, converged)


def ranked(candidates: Sequence[Candidate], clusters: Clusters) -> tuple[Rank, ...]:
    """Best first, each with its distance from the best."""
    ordered = sorted((x for x in candidates if not x.is_control), key=lambda x: x.costs.mean())
    return tuple(_rank(candidate, ordered[0], clusters) for candidate in ordered)


def controls(candidates: Sequence[Candidate], clusters: Clusters) -> dict[str, Rank]:
    """Each control, with its distance from the entry whose features it shuffled."""
    real = {x.name: x for x in candidates if x.refitted and not x.is_control}
    shuffled = [x for x in candidates if x.is_control and x.name in real]
    return {x.name: _rank(x, real[x.name], clusters) for x in shuffled}


def _verdict(
    candidates: Sequence[Candidate],
    says_yes: Sequence[bool],
    stable: np.ndarray,
    clusters: Clusters,
) -> tuple[Verdict, Candidate | None]:
    """The best closure that says yes against the best that says no, on the stable records."""
    camps = [
        [c for c, yes in zip(candidates, says_yes, strict=True) if yes == side]
        for side in (True, False)
    ]
    if stable.sum() < _FEWEST_STABLE:
        return Verdict("cannot tell", f"only {stable.sum()} records are stable"), None
    if not all(camps):
        return Verdict("cannot tell", "no closures of both kinds were compared"), None
    yes, no = (min(camp, key=lambda c: c.costs[stable].mean()) for camp in camps)
    # Bonferroni's allowance for having picked the best of several.
    mean, stderr, half = _mean_difference(
        no.costs - yes.costs, stable, clusters, max(map(len, camps))
    )
    better, worse = (yes, no) if mean > 0 else (no, yes)
    evidence = (
        f"on {stable.sum()} stable records, {better.name} costs {abs(mean):.3g} +- {stderr:.2g} "
        f"less than {worse.name}, the best of the other kind"
    )
    return Verdict(
        "cannot tell" if abs(mean) <= half else "yes" if mean > 0 else "no", evidence
    ), yes


def verdicts(
    candidates: Sequence[Candidate], stable: np.ndarray, clusters: Clusters, largest_ri: float
) -> tuple[Verdict, Verdict]:
    """Is beta constant, and is there a critical Ri? Refitted closures answer, if there are any."""
    candidates = [c for c in candidates if c.refitted] or candidates
    zeta = np.array([0.1, 1.0, 10.0])
    slopes = [(np.asarray(c.closure.phi_m(zeta)) - 1) / zeta for c in candidates]
    linear = [bool(np.allclose(slope, slope[0])) for slope in slopes]
    limited = [math.isfinite(c.closure._ri_limit()) for c in candidates]
    critical, champion = _verdict(candidates, limited, stable, clusters)
    if champion is not None and critical.answer == "yes":
        limit = float(champion.closure._ri_limit())
        if not limit <= largest_ri:
            reach = f"its limit, {limit:.3g}, is beyond the largest Ri observed, {largest_ri:.3g}"
            critical = Verdict("cannot tell", f"{critical.evidence}; but {reach}")
    return _verdict(candidates, linear, stable, clusters)[0], critical
