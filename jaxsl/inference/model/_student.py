"""Student's loss, whose `tail` is 1/(degrees of freedom)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values


def record_costs(misfits: Array, tail: Array | float) -> Array:
    """Minus the log of Student's density with 1/tail degrees of freedom, less its constant."""
    return (1 + tail) / (2 * tail) * jnp.log1p(tail * misfits**2).sum(axis=0)


def robust_weights(misfits: Array, tail: Array | float) -> Array:
    """The slope of the cost over the residual: 1 for least squares, small for an outlier."""
    return (1 + tail) / (1 + tail * misfits**2)


def information_share(tail: Values) -> Any:
    """Student's t carries (nu + 1)/(nu + 3) of the information that its weights suggest."""
    return (1 + tail) / (1 + 3 * tail)
