"""The loss that `fit` trains on, for training loops of one's own."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import cast_floats
from jaxsl._core.errors import InputError
from jaxsl._core.status import Status
from jaxsl._core.text import counted
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.closures.learned._closure import learned_sides
from jaxsl.inference._result import FitResult
from jaxsl.inference._retrieve import conditions, laid_out, retrieve_under
from jaxsl.inference.learn._options import Training
from jaxsl.inference.learn._tables import departure, tabulated
from jaxsl.inference.model._model import Model, anonymous
from jaxsl.inference.model._parts import Observable, Term
from jaxsl.inference.model._records import Records
from jaxsl.inference.solve._minima import steady_costs
from jaxsl.observations._errors import Errors
from jaxsl.observations._profiles import Profiles


def check_features(closure: Closure, given: int) -> None:
    """Refuse observations without one column for each feature that a network takes."""
    for side in learned_sides(closure):
        if side.features and len(side.features) != given:
            raise InputError(
                f"the closure takes the features {', '.join(side.features)}, and the observations "
                f"have {given}; give obs.replace(features=...) a column for each, in that order"
            )


class Loss(eqx.Module):
    """The mean cost of records under a closure, as a function to `jit`, `grad` and `vmap`.

    A record's cost is minus its log-likelihood, less constants, once its own ustar, theta_star
    and levels are solved for. A record that fits badly can have several minima. It then keeps near
    the one that the fit's closure (or dyer1974) gave, so the loss is continuous, though it
    can be rough on records that the closure misses by many error sizes. It works in JAX's present
    precision. No record is screened out: a fit's `observations` are those that it kept.

    Args:
        obs: the observations. Each record must be one that `retrieve` can solve.
        fit: lends its site, nuisance terms, error sizes, loss and choice of sensors.
        z0m: the roughness length in m (> 0) or a roughness model; by default the fit's or the
            site file's.
        errors: the error sizes; by default the fit's, or `Errors()`.
        loss: "student_t", "least_squares" or Student's degrees of freedom.
        pull: toward the preset; as in `Training`.
        terms, observables: as in `retrieve`.
    """

    _model: Model = eqx.field(repr=False)
    _records: Records = eqx.field(repr=False)
    _guess: Array = eqx.field(repr=False)
    _anchor: Array = eqx.field(repr=False)
    _tail: float
    pull: float

    def __init__(
        self,
        obs: Profiles,
        fit: FitResult | None = None,
        *,
        z0m: Any = None,
        errors: Errors | None = None,
        loss: str | float | None = None,
        pull: float = 1.0,
        terms: Mapping[str, Term] | None = None,
        observables: Mapping[str, Observable] | Sequence[str] | None = None,
    ) -> None:
        given = conditions(obs, fit, z0m, None, loss, errors, None, (terms, observables))
        reference = as_closure("dyer1974") if fit is None else fit.closure
        self._model, self._records, self._guess, status, _ = laid_out(reference, given)
        if (bad := np.flatnonzero(status != Status.OK)).size:
            raise InputError(
                f"{counted(bad.size, 'record')}, the first at index {bad[0]}, had too few levels "
                "or impossible values or heights; leave them out, as a fit's `observations` do"
            )
        self._anchor = retrieve_under(reference, given)._unknowns
        self._tail, self.pull = given.tail, float(Training(pull=pull).pull)

    def __len__(self) -> int:
        return len(self._records.weight)

    def costs(self, closure: Closure, batch: PyTree = None) -> Array:
        """The cost of each record, without the pull.

        Args:
            closure: the stability functions.
            batch: the indices of some records; by default all.

        Returns:
            Minus the log-likelihood of each, less constants.
        """
        return self._terms(closure, batch)[0]

    def __call__(self, closure: Closure, batch: PyTree = None) -> Array:
        """The mean of `costs`, plus one record's share of the pull."""
        costs, departures = self._terms(closure, batch)
        return jnp.mean(costs + self.pull / len(self) * departures)

    def _terms(self, closure: Closure, batch: PyTree) -> tuple[Array, Array]:
        closure = as_closure(closure)
        check_features(closure, len(self._records.features))
        batch = np.arange(len(self)) if batch is None else batch
        if not isinstance(batch, jax.core.Tracer):
            batch = np.atleast_1d(np.arange(len(self))[np.asarray(batch)])
        model = dataclasses.replace(self._model, closure=anonymous(closure))
        arguments = model, self._records, self._guess, self._anchor, self._tail
        return _batch_terms(*cast_floats(arguments, jnp.result_type(float)), batch)


@jax.jit
def _batch_terms(
    model: Model, records: Records, guess: Array, anchor: Array, tail: Array, batch: Array
) -> tuple[Array, Array]:
    records, guess, anchor = jax.tree.map(lambda leaf: leaf[..., batch], (records, guess, anchor))
    costs = steady_costs(*tabulated(model, records), guess, anchor, tail)
    return costs, departure(model.closure, records.features)
