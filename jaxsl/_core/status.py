"""The outcome of a solver at each point."""

import enum
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Values


class Status(enum.IntEnum):
    """The outcome at one point. Array functions report it and never raise on values."""

    OK = 0
    """The outputs satisfy the equations; of several roots, the one nearest neutral."""
    DECOUPLED = 1
    """Beyond the critical Richardson number: fluxes and their gradients are 0, zeta is +inf."""
    NO_SOLUTION = 2
    """The equations have no root; outputs are NaN."""
    NOT_CONVERGED = 3
    """The steps ran out; outputs are the last iterate."""
    MISSING = 4
    """An input is NaN, or there are too few levels; outputs are NaN."""
    INVALID = 5
    """An input is outside its physical range; outputs are NaN."""

    @property
    def code(self) -> np.int8:
        """The number in the type of a result's `status`."""
        return np.int8(self)


def input_status(inputs: list[Values], in_range: Array) -> Array:
    """MISSING where any input is NaN, INVALID where one is infinite or out of range, else OK."""
    missing = functools.reduce(jnp.logical_or, map(jnp.isnan, inputs))
    valid = functools.reduce(jnp.logical_and, map(jnp.isfinite, inputs), in_range)
    status = jnp.where(missing, Status.MISSING, jnp.where(valid, Status.OK, Status.INVALID))
    return status.astype(jnp.int8)


def first_problem(status: Array, later: Any) -> Array:
    """The status, or the later one where it is OK."""
    return jnp.where(status == Status.OK, jnp.asarray(later).astype(status.dtype), status)


def rootless(stability: Array) -> Array:
    """The status where there is no root: DECOUPLED if `stability` is positive, else NO_SOLUTION."""
    return jnp.where(stability > 0, jnp.int8(Status.DECOUPLED), jnp.int8(Status.NO_SOLUTION))


def has_answer(status: Array) -> Array:
    """Where the outputs are a root or the last iterate."""
    return (status == Status.OK) | (status == Status.NOT_CONVERGED)


def by_status(status: Array, value: Array, laminar: float = 0.0) -> Array:
    """The value where there is an answer, `laminar` where DECOUPLED, and NaN elsewhere."""
    otherwise = jnp.where(status == Status.DECOUPLED, laminar, jnp.full_like(value, jnp.nan))
    return jnp.where(has_answer(status), value, otherwise)
