"""Cups read low in light wind, by their friction, and high in gusts."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.parameters import param
from jaxsl.inference.model._estimate import Finding
from jaxsl.inference.model._parts import Evidence, Term
from jaxsl.inference.model._record import Record
from jaxsl.inference.model.terms._ordinary import implausible

_MOST_VARIANCE = 0.3  # The (sigma_u/U)^2 at which overspeeding levels off.


class Cups(Term):
    """Overspeeding goes as (sigma_u/U)^2, with Panofsky et al.'s (1977) sigma_u for zi = 1000 m."""

    stall: Any = param(0.0, prior=(0.0, 0.15), bounds=(-0.8, 0.8), scale=1.0)
    overspeed: Any = param(0.0, prior=(0.0, 0.6), bounds=(-1.5, 3.0), scale=1.0)

    def reading(self, variable: str, value: Array, z: Array, record: Record) -> Array:
        if variable != "wind":
            return value
        convection = 500 * jnp.maximum(-record.inv_obukhov_length, 0.0)
        variance = record.ustar**2 * jnp.exp(2 / 3 * jnp.log(12 + convection))
        gusts = variance / jnp.sqrt(jnp.sqrt(value**8 + (variance / _MOST_VARIANCE) ** 4 + 1e-12))
        return value * (1 + self.overspeed * gusts - self.stall / (value**2 + 0.1))

    def findings(self, evidence: Evidence) -> Iterator[Finding]:
        meaning = "the anemometers are far off in light wind"
        yield from implausible(evidence, "stall", (-0.6, 0.6), meaning)
        meaning = "the wind by day is far from any error of cups"
        yield from implausible(evidence, "overspeed", (-1.2, 2.5), meaning)
