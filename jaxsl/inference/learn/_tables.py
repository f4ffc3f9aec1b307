"""A network prepared for the record solver, and its distance from the preset."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxsl._core.arrays import Scalar
from jaxsl.closures._closure import Closure
from jaxsl.closures._side import Side
from jaxsl.closures.learned._closure import learned_sides
from jaxsl.inference.model._model import Model
from jaxsl.inference.model._records import Records


class _Tabulated(Side):
    """A side ready to evaluate, whose numbers each record carries as its `tables`."""

    side: Side
    log_neutral: Array | None
    start: int = eqx.field(static=True)

    def with_features(self, features: Array) -> Side:
        numbers, rebuild = ravel_pytree((self.side, self.log_neutral))
        own = features[self.start : self.start + numbers.size]
        side, log_neutral = rebuild(own.astype(numbers.dtype))
        return _Tabulated(side, log_neutral, self.start)

    def _log_neutral(self) -> Array | None:
        return self.log_neutral

    def at_prandtl(self, prandtl: Scalar) -> Side:
        return self.side


def tabulated(model: Model, records: Records) -> tuple[Model, Records]:
    """The same problem with the networks already run.

    The solver's loop is then free of them, and one compiled solver serves every architecture.
    """
    closure = model.closure

    def sides_at(features: Array) -> tuple[tuple[Side, Any], tuple[Side, None]]:
        own = closure.with_features(features) if features.size else closure
        (unstable, stable), now = own._sides(), own._log_neutral()
        return (unstable, None if now is None else now - closure._log_neutral()), (stable, None)

    numbers = jax.vmap(lambda x: ravel_pytree(sides_at(x))[0], -1, -1)(records.features)
    (unstable, change), (stable, _) = sides_at(records.features[:, 0])
    first = unstable, jax.tree.map(jnp.zeros_like, change)
    sides = _Tabulated(*first, 0), _Tabulated(stable, None, ravel_pytree(first)[0].size)
    ready = Closure(*sides, kappa=closure.kappa, prandtl=closure.prandtl)
    return dataclasses.replace(model, closure=ready), dataclasses.replace(records, tables=numbers)


def departure(closure: Closure, features: Array) -> Array:
    """For each record, half the sum of the squared steps of the correction, outward from neutral.

    A pull on the correction itself would bend phi back to the preset where the data end.
    `features` is (features, records).
    """

    def of_record(features: Array) -> Array:
        own = closure.with_features(features) if features.size else closure
        steps = [jnp.diff(side.controls(), prepend=0.0) for side in learned_sides(own)]
        steps += jax.tree.leaves(own._log_neutral())
        return sum((0.5 * jnp.sum(step**2) for step in steps), jnp.zeros((), features.dtype))

    return jax.vmap(of_record, -1)(features)
