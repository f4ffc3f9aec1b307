"""What a fit returns."""

import dataclasses
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsl.closures._closure import Closure
from jaxsl.inference._retrieval import Retrieval
from jaxsl.inference.learn._options import History
from jaxsl.inference.model._estimate import Estimate, Finding
from jaxsl.inference.model._site import Site
from jaxsl.observations._errors import Errors
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import Screen, Screening

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Sensor:
    """How one sensor agrees with the fit.

    Attributes:
        name, variable, height: which sensor; the mean height in m.
        count: the values used.
        bias: the median of observed less fitted, in the variable's SI unit.
        misfit: the median absolute residual in error sizes; about 0.6 for a good sensor.
        outliers: the share of residuals beyond five error sizes.
        correction: its fitted offset (K or kg/kg) or gain, if any.
    """

    name: str
    variable: str
    height: float
    count: int
    bias: float
    misfit: float
    outliers: float
    correction: Estimate | None = None


@dataclasses.dataclass(frozen=True)
class ZetaLimit:
    """A refit to the records whose zeta, at the highest anemometer, is at most `max_zeta`."""

    max_zeta: float
    n_profiles: int
    ri_cr: Estimate


@dataclasses.dataclass(frozen=True)
class Variant:
    """A refit under another choice of levels, range of z/L, kappa or nuisance terms.

    Attributes:
        choice: what was changed, in words.
        n_profiles: the records used.
        parameters: the closure's free constants, "ri_cr" and "z0m".
    """

    choice: str
    n_profiles: int
    parameters: dict[str, Estimate]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitResult:
    """What `fit` returns. `jaxsl.save` keeps all but `observations`, `records` and `residuals`.

    In a fit to several sites, the names of a site's own constants and sensors begin with the
    site's, as in "ice.z0m", and `sites` holds all that belongs to each.

    Attributes:
        findings: reasons to distrust the fit, the gravest first. `verdict` sums them up.
        closure: with the fitted constants.
        converged: whether the minimum was reached; for a network, whether its cost stopped falling.
        n_profiles: the records used.
        parameters: each free constant, as "beta_m" or "shadow.depth", and always "ri_cr" and "z0m".
        correlation: between the determined constants, by name and name.
        start: the constants of the closure given, and its "ri_cr".
        site: roughness, displacement, the sensors' corrections, and the terms and observables.
        errors: the error sizes in use at the end.
        cost: minus the log-likelihood, less constants; for least squares, half the sum of squares.
        screening: what was left out, and why.
        sensors: how each agrees with the fit, worst first.
        largest_ri: the largest Richardson number observed across the tower, spikes apart.
        sensitivity: how Ri_cr moves with the range of zeta admitted, if that was asked for.
        variants: every constant under other choices, if `sensitivity` was asked for.
        nuisance: the fitted constants of the nuisance terms.
        sites: by name, the result as one site sees it, with the shared closure; empty for one site.
        own_constants: by site, the closure's constants and "ri_cr" when it is fitted alone.
        warnings: the findings' messages, and anything else to know before quoting the result.
        settings: the options, and how the intervals were clustered.
        training: how a network's training went; None if no weights were trained.
        observations: the records and sensors used.
        records: their scales and fluxes.
        residuals: by variable, observed less fitted, shaped like the observations.
    """

    closure: Closure
    converged: bool
    n_profiles: int
    parameters: dict[str, Estimate]
    correlation: dict[str, dict[str, float]]
    start: dict[str, float]
    site: Site
    errors: Errors
    cost: float
    screening: Screening
    sensors: tuple[Sensor, ...]
    largest_ri: float
    sensitivity: tuple[ZetaLimit, ...]
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    training: History | None = None
    observations: Profiles | None = None
    records: Retrieval | None = None
    residuals: dict[str, np.ndarray] | None = None
    findings: tuple[Finding, ...] = ()
    variants: tuple[Variant, ...] = ()
    nuisance: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    sites: dict[str, "FitResult"] = dataclasses.field(default_factory=dict)
    own_constants: dict[str, dict[str, Estimate]] = dataclasses.field(default_factory=dict)
    _minimum: Any = dataclasses.field(default=None, compare=False)

    @property
    def verdict(self) -> str:
        """It is "sound" with no finding, "unsound" if the fit is unusable, else "doubtful"."""
        severities = {finding.severity for finding in self.findings}
        return next((word for word in ("unsound", "doubtful") if word in severities), "sound")

    def _with_findings(self, more: Iterable[Finding]) -> "FitResult":
        """With further findings. The gravest come first, and their messages lead the warnings."""
        found = sorted((*self.findings, *more), key=lambda finding: finding.severity != "unsound")
        warnings = dict.fromkeys([*(finding.message for finding in found), *self.warnings])
        return dataclasses.replace(self, findings=tuple(found), warnings=tuple(warnings))

    def __getstate__(self) -> dict[str, Any]:
        """A copy leaves behind the problem, which may hold devices and callbacks."""
        return vars(self) | {"_minimum": None}

    @property
    def screen(self) -> Screen:
        """What the fit admitted."""
        given = self.settings.get("screen", {})
        return Screen(**{name: value for name, value in given.items() if value is not None})

    def to_pandas(self) -> "pd.DataFrame":
        """The constants as a table. The records have their own `to_pandas`.

        Returns:
            One row for each of `parameters`: value, stderr, low, high, start, determined and note.
        """
        import pandas as pd

        rows = {
            name: (p.value, p.stderr, *p.interval, self.start.get(name), p.determined, p.note)
            for name, p in self.parameters.items()
        }
        columns = ["value", "stderr", "low", "high", "start", "determined", "note"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name} {p.value:.4g}" + f" +- {p.stderr:.2g}" * math.isfinite(p.stderr)
            if p.determined
            else f"{name} undetermined"
            for name, p in self.parameters.items()
        )
        state = f"{self.verdict}, {'converged' if self.converged else 'NOT converged'}"
        return f"FitResult({self.closure.name}, {self.n_profiles} profiles, {state}: {values})"
