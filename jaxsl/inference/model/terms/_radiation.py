"""Thermometers that the sun warms."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.parameters import param
from jaxsl.inference.model._estimate import Finding
from jaxsl.inference.model._parts import Evidence, Term
from jaxsl.inference.model._record import Record
from jaxsl.inference.model.terms._ordinary import implausible
from jaxsl.observations._profiles import Profiles

_FULL_SUN = 0.5  # All of the sun's heat would make a flux of about this, in K m/s.


class Radiation(Term):
    """A screen reads too warm in sunshine, for which the upward heat flux stands."""

    radiation: Any = param(0.0, prior=(0.0, 2.0), bounds=(-8.0, 10.0), scale=1.0)

    def reading(self, variable: str, value: Array, z: Array, record: Record) -> Array:
        if variable != "theta":
            return value
        # Sunshine is bounded. Otherwise a huge flux could cancel its own gradient, and fit as well.
        sunshine = _FULL_SUN * jnp.tanh(jnp.maximum(record.wtheta, 0.0) / _FULL_SUN)
        return value + self.radiation * sunshine / jnp.sqrt(record.ventilation)

    def adjustments(self, obs: Profiles) -> dict[str, dict[str, Any]]:
        # Otherwise heating adds to the one difference that tells the heat flux, just as phi_h does.
        is_told = obs.sensors["wtheta"] or obs.sensors["wtheta_v"] or obs.theta.shape[1] > 2
        return {"radiation": {"free": bool(is_told)}}

    def findings(self, evidence: Evidence) -> Iterator[Finding]:
        meaning = "the thermometers by day are far from any error of screens"
        return implausible(evidence, "radiation", (-5.0, 8.0), meaning)
