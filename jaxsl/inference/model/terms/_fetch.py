"""Stress that changes with height at all stabilities, as over uneven ground."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxsl._core.parameters import param
from jaxsl.inference.model._estimate import Finding
from jaxsl.inference.model._parts import Evidence, Term
from jaxsl.inference.model._record import Record
from jaxsl.inference.model.terms._divergence import remainder
from jaxsl.observations._levels import height_range
from jaxsl.observations._profiles import FLUXES, Profiles

_SPAN = 10.0  # `stress_gradient` is the relative change of ustar over so many metres.
_OVER_THE_TOWER = 0.05


class Fetch(Term):
    """ustar changes linearly with height."""

    stress_gradient: Any = param(0.0, prior=(0.0, _OVER_THE_TOWER), scale=1.0)

    def fluxes(self, z: Array, record: Record) -> tuple[Array, float]:
        return remainder(-self.stress_gradient * z / _SPAN), 1.0

    def adjustments(self, obs: Profiles) -> dict[str, dict[str, Any]]:
        # Left free, it takes the place of phi, which profiles alone can hardly tell it from.
        within = 2 if any(obs.sensors[name] for name in FLUXES) else 1
        spread = _OVER_THE_TOWER * _SPAN / (height_range(obs)[1] - obs.d)
        return {"stress_gradient": {"prior": (0.0, spread), "within": within}}

    def findings(self, evidence: Evidence) -> Iterator[Finding]:
        result, obs = evidence.result, evidence.result.observations
        # With no measured flux, a wrong form bends the profiles as an uneven fetch does.
        is_explained = not obs.ustar.size and any(x.kind == "form" for x in result.findings)
        if is_explained or not evidence.estimates:
            return
        value, stderr = evidence.unbounded("stress_gradient")
        change = value * (np.nanmax(obs.z_wind) - result.site.d) / _SPAN
        if abs(change) > 0.1 and abs(value) > 3 * stderr:
            verb, ground = ("grew", "rougher") if change > 0 else ("fell", "smoother")
            yield Finding(
                "uneven_fetch",
                f"At all stabilities the profiles bend as if ustar {verb} by {abs(change):.0%} up "
                f"the tower. The ground upwind may be {ground}, or the top may be above the "
                "surface layer: try `max_height=` or `directions=`.",
            )
