"""What a record's sensors should read: each observable's prediction, passed through the terms."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsl.inference.model._model import Model
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._record import Record, over_records, shaped
from jaxsl.inference.model._records import Records
from jaxsl.inference.model.observables import STANDARD


def _through_terms(variable: str, value: Array, z: Array, record: Record) -> Array:
    """The caller's terms act first, and the sensors' own corrections last."""
    # Scalars are kept as departures from the record's mean, whose digits float32 would lose.
    means = {"theta": record._records.theta, "q": record._records.q}
    mean = means.get(variable.removesuffix("_surface"))
    for part, hook in sorted(record._hooks("reading"), key=lambda pair: pair[0].role.value):
        given = value + mean if part.role is Role.OWN and mean is not None else value
        if (read := hook(variable, given, z, record)) is not given:
            read = shaped(part, f"reading({variable!r})", read, z)
            value = read if given is value else value + (read - given)
    return value


def _rows(record: Record) -> list[Array]:
    heights, rows = record._sensor_heights(), []
    for part in (*STANDARD, *record._model.observables):
        if len(z := heights[part.name]):
            record.own = record.unknowns.get(part.name, ())
            value = shaped(part, "predict", part.whole.predict(z, record), z)
            rows.append(_through_terms(part.name, value, z, record))
    return rows


@jax.jit
def readings(model: Model, records: Records, unknowns: Array) -> Array:
    """What every sensor should read, like `records.observed`. A program traces it once."""
    rows = over_records(_rows, model, records, unknowns)
    # A CPU kernel that both computes and joins the rows branches at each element, which is slow.
    return jnp.concatenate([jax.lax.optimization_barrier(row) for row in rows])


def residuals(model: Model, records: Records, unknowns: Array) -> Array:
    """Observed less fitted, in error sizes; 0 where missing."""
    misfit = records.observed - records.bias - readings(model, records, unknowns)
    return jnp.where(records.precision > 0, misfit, 0.0) * records.precision
