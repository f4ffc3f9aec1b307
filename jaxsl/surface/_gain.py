"""A given number of Newton's steps on one unknown, the gain g in zeta = g target."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxsl._numerics.kernels import by_platform, computed_once, looped, unrolled
from jaxsl._numerics.newton import FARTHEST, SMALL_STEP, ZETA_KNEE
from jaxsl.surface._points import Guess

STEEP_ENOUGH = 0.02
_LONGEST_STEP = 1.5


class Local(NamedTuple):
    """The equation at one gain."""

    implied: Array  # This is the gain that the profiles there imply.
    slope: Array  # This is that of ln(gain/implied) with ln(gain).
    integral: Array  # This is the F that the solver reports.
    change: Array  # This is zeta times its derivative.


def stepped_gain(
    evaluate: Callable[[Array], Local], target: Array, cold: Array, guess: Guess | None, steps: int
) -> tuple[Array, Array, Array]:
    """zeta and F after so many steps in ln(gain), and whether the last was small."""
    gain = cold
    if guess is not None:
        warm = guess.zeta / target
        gain = jnp.where((warm > 0) & (warm < 1e15), warm, cold)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gain, now = state[0], evaluate(state[0])
        gap = jnp.log(now.implied / gain)
        # Near neutral the equation is linear, and a step of the gap's own length is safe.
        longest = jnp.maximum(jnp.abs(gap), _LONGEST_STEP)
        length = jnp.clip(gap / jnp.maximum(now.slope, STEEP_ENOUGH), -longest, longest)
        moved = gain * jnp.exp(length)
        goes_on = jnp.abs(moved * target) < FARTHEST
        # Beyond the end of a closure nothing is finite, so the step goes back toward neutral.
        moved = jnp.where(goes_on, moved, jnp.where(jnp.isnan(gap), gain / 2, gain))
        integral = now.integral * jnp.exp(jnp.where(goes_on, length, 0) * now.change / now.integral)
        size = jnp.abs(target * (moved - gain)) / (ZETA_KNEE + jnp.abs(target * gain))
        size = jnp.where(goes_on & (now.slope > STEEP_ENOUGH), size, 1.0)
        return computed_once((moved, jnp.where(integral > 0, integral, state[1]), size))

    gain, integral, size = by_platform(
        (gain, jnp.ones_like(gain), jnp.ones_like(gain)),
        cpu=lambda state: looped(step, steps, state),
        accelerator=lambda state: (unrolled if steps <= 8 else looped)(step, steps, state),
    )
    return target * gain, integral, size < SMALL_STEP
