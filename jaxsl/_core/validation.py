"""The one check of array inputs: a bad point gets a status and spoils no gradient."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Numbers, Values
from jaxsl._core.arrays import is_built_in as is_built_in
from jaxsl._core.status import Status

_Tree = TypeVar("_Tree")

# Anything colder is taken for degrees Celsius.
LOWEST_TEMPERATURE = 150.0
# The upper limits lie beyond anything in the atmosphere, and below fill values such as 9999.
HIGHEST_TEMPERATURE = 500.0
HIGHEST_SPEED = 200.0
HIGHEST_VALUE = 9000.0  # This holds for heights in m, and for all that has no limit of its own.
# Advection leaves a humidity a little below 0, which is used as it is. Over 0.5 it is in g/kg.
LOWEST_Q, HIGHEST_Q = -1e-3, 0.5
LOWEST_RELATIVE_HUMIDITY = -0.05


class Validator:
    """Each method notes where its input is bad, and returns it with a harmless value there.

    A NaN that entered the arithmetic would reach the gradient of every shared constant.
    """

    def __init__(self) -> None:
        self._missing: Any = False
        self.valid: Any = True

    def require(self, condition: Any) -> None:
        """Mark points INVALID where a condition fails."""
        self.valid = self.valid & condition

    @contextlib.contextmanager
    def only_where(self, condition: Numbers | bool) -> Iterator[None]:
        """Inside this, a bad input counts only where the condition holds."""
        missing, valid = self._missing, self.valid
        yield
        self._missing = jnp.where(condition, self._missing, missing)
        self.valid = jnp.where(condition, self.valid, valid)

    def admit(self, value: Values, in_range: Numbers | bool, harmless: Any) -> Array:
        """The value where it is finite and in range."""
        valid = jnp.isfinite(value) & in_range
        self._missing = self._missing | jnp.isnan(value)
        self.require(valid)
        return jnp.where(valid, value, harmless)

    def between(self, value: Any, low: float, high: float = math.inf) -> Array:
        return self.admit(value, (value >= low) & (value <= high), min(max(low, 0.0), high))

    def signed(self, value: Any, limit: float = math.inf) -> Array:
        return self.admit(value, abs(value) <= limit, 0.0)

    def positive(self, value: Values) -> Array:
        return self.admit(value, (value > 0) & (value <= HIGHEST_VALUE), 1.0)

    def speed(self, value: Values) -> Array:
        return self.between(value, 0.0, HIGHEST_SPEED)

    def temperature(self, value: Any) -> Array:
        in_range = (value >= LOWEST_TEMPERATURE) & (value <= HIGHEST_TEMPERATURE)
        return self.admit(value, in_range, 290.0)

    def humidity(self, value: Values) -> Array:
        return self.between(value, LOWEST_Q, HIGHEST_Q)

    def pressure(self, value: Values) -> Array:
        """A surface pressure in Pa. Anything lower is taken for hPa or kPa."""
        return self.admit(value, (value >= 1e4) & (value <= 2e5), 1e5)

    def height(self, z: Any, d: Any) -> Array:
        """The height above the displacement."""
        self.require(abs(z) <= HIGHEST_VALUE)
        return self.positive(z - d)

    def roughness(self, length: Values, height: Array) -> Array:
        """A roughness length, which must lie between 0 and the height."""
        return self.admit(length, (length > 0) & (length < height), 0.1 * height)

    def model(self, model: _Tree) -> _Tree:
        """A model of roughness, gusts or the like. Fields are >= 0, and tuples of any sign."""
        if hasattr(model, "_checked"):
            return model._checked(self)
        limit = HIGHEST_VALUE if is_built_in(model) else 1e15

        def admit(field: Any) -> Any:
            if isinstance(field, tuple):
                return jax.tree.map(functools.partial(self.signed, limit=limit), field)
            return self.admit(field, (field >= 0) & (field <= limit), 1.0)

        return jax.tree.map(admit, model, is_leaf=lambda node: isinstance(node, tuple))

    def status(self) -> Array:
        """MISSING where any input was NaN, INVALID where one was out of range, else OK."""
        problem = jnp.where(self._missing, jnp.int8(Status.MISSING), jnp.int8(Status.INVALID))
        return jnp.where(self.valid, jnp.int8(Status.OK), problem)

    def flag(self) -> Array:
        """A value that another solver would give the same status: NaN if missing, else inf."""
        return jnp.where(self._missing, jnp.nan, jnp.inf)

    def blank(self, results: _Tree) -> _Tree:
        """The results, with NaN at each bad point."""
        return jax.tree.map(lambda result: jnp.where(self.valid, result, jnp.nan), results)


def screen(in_range: Numbers | bool, *values: Any) -> tuple[Any, ...]:
    """A `Validator` for one condition: its `blank`, then the values with 1 at each bad point."""
    check = Validator()
    in_range = functools.reduce(jnp.logical_and, map(jnp.isfinite, values), in_range)
    return check.blank, *[check.admit(value, in_range, 1.0) for value in values]


def require_kind(name: str, value: object, kind: Any, described: str) -> None:
    """Raise TypeError for a model in the wrong place, which would fail deep inside a solver."""
    if not isinstance(value, kind):
        given = "a number" if isinstance(value, jax.Array) else type(value).__name__
        raise TypeError(f"{name} is {described}, not {given}")
