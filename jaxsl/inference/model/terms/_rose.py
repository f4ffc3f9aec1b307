"""Roughness that varies with wind direction."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.parameters import param
from jaxsl.closures._closure import Closure
from jaxsl.inference.model._parts import Term
from jaxsl.inference.model._record import Record
from jaxsl.inference.model._records import COMPASS_POINTS, compass
from jaxsl.observations._profiles import Profiles


class Rose(Term):
    """ln z0m is interpolated between the compass points."""

    rose: Any = param(np.zeros(COMPASS_POINTS), prior=(0.0, 0.5), scale=1.0)
    share: Any = None  # This is the mean weight of each point.

    def at_site(self, closure: Closure, obs: Profiles) -> Self:
        weights = compass(obs).sum(axis=1)
        share = weights / (weights.sum() + 1e-30) if self.share is None else self.share
        return dataclasses.replace(self, share=share)

    @property
    def logs(self) -> Any:
        """The change of ln z0m at each point. A common factor is part of z0m."""
        return self.rose - self.rose @ self.share

    def roughness(self, z0m: Array, record: Record) -> Array:
        return z0m * jnp.exp(self.logs @ record.compass)

    def adjustments(self, obs: Profiles) -> dict[str, dict[str, Any]]:
        return {"rose": {"free": obs.wind_direction is not None}}
