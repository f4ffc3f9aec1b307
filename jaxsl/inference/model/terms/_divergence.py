"""Fluxes that fall with height at night."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.parameters import param
from jaxsl.inference.model._estimate import Finding
from jaxsl.inference.model._parts import Evidence, Term
from jaxsl.inference.model._record import Record
from jaxsl.inference.model.terms._ordinary import implausible

_CORIOLIS = 1e-4  # A mid-latitude value, in 1/s. The fitted divergence absorbs any other.
_NEAR_NEUTRAL = 5e-4  # Below this 1/L, in 1/m, the divergence fades linearly.
_LEAST_SHARE = 0.05


def remainder(x: Array) -> Array:
    """1 - x, kept smooth and positive where x passes 1."""
    rounded = (1 - x + jnp.sqrt((1 - x) ** 2 + 0.02)) / (1 + np.sqrt(1.02))
    return _LEAST_SHARE + (1 - _LEAST_SHARE) * rounded


class Divergence(Term):
    """ustar falls as (1 - z/h)^(3/4) and the scalar fluxes as 1 - z/h (Nieuwstadt 1984).

    At a divergence of 1, the layer's depth is h = 0.4 sqrt(ustar L/f) (Zilitinkevich 1972).
    """

    divergence: Any = param(0.0, prior=(0.0, 1.0), bounds=(0.0, 5.0), scale=1.0)
    heat_divergence: Any = param(0.0, prior=(0.0, 0.3), bounds=(-1.2, 1.2), scale=1.0)

    def fluxes(self, z: Array, record: Record) -> tuple[Array, Array]:
        stable = jnp.maximum(record.inv_obukhov_length, 0.0)
        rate = jnp.sqrt(_CORIOLIS / (record.ustar * (stable + _NEAR_NEUTRAL)))
        x = self.divergence * z * stable / 0.4 * rate
        root = jnp.sqrt(remainder(x))
        return root * jnp.sqrt(root), remainder(jnp.exp(self.heat_divergence) * x)

    def findings(self, evidence: Evidence) -> Iterator[Finding]:
        meaning = "fluxes change with height far more than a stable layer's do"
        yield from implausible(evidence, "divergence", (-1.0, 4.0), meaning)
        meaning = "heat flux and stress change very differently with height"
        yield from implausible(evidence, "heat_divergence", (-1.0, 1.0), meaning)
