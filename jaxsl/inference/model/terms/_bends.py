"""A bend of the stable functions, which no fit makes."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.parameters import param
from jaxsl.inference.model._parts import Term
from jaxsl.inference.model._record import Record


class Bends(Term):
    """Both constants stay at 0, where the cost's slopes in them test the closure's form."""

    bend_m: Any = param(0.0, free=False)
    bend_h: Any = param(0.0, free=False)

    def stability(self, variable: str, zeta: Array, record: Record) -> Array:
        bend, stable = self.bend_m if variable == "wind" else self.bend_h, jnp.maximum(zeta, 0.0)
        return zeta * (1 - bend * stable / (2 + stable))
