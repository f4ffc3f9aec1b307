"""The wind relative to the surface, given as a speed or as components."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._core.arrays import Values
from jaxsl._core.validation import HIGHEST_SPEED, Validator


class Wind(eqx.Module):
    """Each pair is the air's velocity and the surface's."""

    u: tuple[Values, Values]
    v: tuple[Values, Values] | None  # This is None where no wind can blow across u.
    is_speed: bool = eqx.field(static=True)

    @classmethod
    def given(
        cls, wind: Values | None, u: Values | None, v: Values, u_surface: Values, v_surface: Values
    ) -> "Wind":
        """From a solver's arguments, in which only those that the caller gave are arrays."""
        along = u if wind is None else wind
        if along is None or (wind is not None and (u is not None or isinstance(v, Array))):
            raise TypeError("give either the speed as `wind=`, or its components as `u=` and `v=`")
        has_v = isinstance(v, Array) or isinstance(v_surface, Array)
        return cls((along, u_surface), (v, v_surface) if has_v else None, wind is not None)

    def checked(self, check: Validator) -> tuple[Array, Array, Array]:
        """The two components and the speed."""
        if self.is_speed:
            check.require(self.u[0] >= 0)

        def relative(pair: tuple[Values, Values]) -> Array:
            return check.signed(pair[0], HIGHEST_SPEED) - check.signed(pair[1], HIGHEST_SPEED)

        u = relative(self.u)
        if self.v is None:
            return u, jnp.zeros_like(u), jnp.where(u == 0, 0.0, jnp.abs(u))
        v = relative(self.v)
        square = u * u + v * v
        return u, v, jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
