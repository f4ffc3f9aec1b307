"""One of two roughness models at each point, as where some points are water and others ice."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import Values, _as_array
from jaxsl._core.validation import Validator
from jaxsl.surface.roughness._momentum import MomentumRoughness
from jaxsl.surface.roughness._scalar import ScalarRoughness


class _Either(eqx.Module):
    """The `special` length or model where `choice` is true or 1, and elsewhere the `usual` one."""

    choice: Values
    special: Any
    usual: Any

    def _checked(self, check: Validator) -> "_Either":
        """Only the chosen one need be valid, as a land field is NaN at sea."""
        choice = check.admit(self.choice, (self.choice == 0) | (self.choice == 1), 0.0)

        def admit(part: Any, is_chosen: Array) -> Any:
            with check.only_where(is_chosen):
                return check.model(part) if isinstance(part, eqx.Module) else check.positive(part)

        special, usual = admit(self.special, choice == 1), admit(self.usual, choice != 1)
        return dataclasses.replace(self, choice=choice, special=special, usual=usual)


class EitherMomentum(_Either, MomentumRoughness):
    """For z0m."""

    def length(self, ustar: Array, viscosity: Array, steadiness: Values, gravity: Values) -> Array:
        flow = ustar, viscosity, steadiness, gravity
        special, usual = (
            x.length(*flow) if isinstance(x, MomentumRoughness) else x
            for x in (self.special, self.usual)
        )
        return jnp.where(self.choice == 1, special, usual)


class EitherScalar(_Either, ScalarRoughness):
    """For heat and vapour."""

    def lengths(self, z0m: Array, reynolds: Array) -> tuple[Array, Array]:
        special, usual = (
            x.lengths(z0m, reynolds) if isinstance(x, ScalarRoughness) else (x, x)
            for x in (self.special, self.usual)
        )
        z0h = jnp.where(self.choice == 1, special[0], usual[0])
        if special[0] is special[1] and usual[0] is usual[1]:
            return z0h, z0h
        return z0h, jnp.where(self.choice == 1, special[1], usual[1])


def choose(
    condition: bool | Values,
    if_true: Values | MomentumRoughness | ScalarRoughness,
    if_false: Values | MomentumRoughness | ScalarRoughness,
) -> Any:
    """One of two roughness lengths or models at each point, to give as `z0m=` or `z0h=`.

    Only the chosen one need be valid at a point. Nest it to choose among more.

    Args:
        condition: true or 1, or else false or 0; it broadcasts against the solver's inputs.
        if_true: a length in m, or a model.
        if_false: likewise. Two models must both be for momentum, or both for heat.

    Returns:
        A model, or lengths if both are lengths.

    >>> import jaxsl, numpy as np
    >>> z0m = jaxsl.roughness.choose(np.array([True, False]), 0.1, jaxsl.roughness.Charnock())
    >>> s = jaxsl.solve_fluxes("dyer1974", wind=8, theta=290, theta_surface=290, z=10, z0m=z0m)
    >>> print("{:.3f} {:.3f}".format(*s.ustar))
    0.695 0.276
    """
    choice = _as_array(condition, "condition")
    choice = choice.astype(np.float32) if isinstance(choice, Array | np.ndarray) else float(choice)
    parts: list[Any] = [
        x if isinstance(x, eqx.Module) else _as_array(x, "a length") for x in (if_true, if_false)
    ]
    models = [x for x in parts if isinstance(x, eqx.Module)]
    if not models:
        return jnp.where(choice == 1, parts[0], jnp.where(choice == 0, parts[1], jnp.nan))
    for kind, either in ((MomentumRoughness, EitherMomentum), (ScalarRoughness, EitherScalar)):
        if all(isinstance(model, kind) for model in models):
            return either(choice, *parts)
    names = " and ".join(type(model).__name__ for model in models)
    raise TypeError(f"choose takes two MomentumRoughness or two ScalarRoughness, not {names}")
