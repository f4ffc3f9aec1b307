"""The Jacobian of the records' misfits in the vector of constants.

Half of the entries need no direction of their own in forward mode. A sensor's correction moves only
that sensor, so one direction serves them all (Curtis, Powell and Reid 1974). The roughness lengths
and the rose act only through each record's z0m, so one more serves those.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._numerics.partials import with_jacobian
from jaxsl.closures._closure import follow
from jaxsl.inference.model._model import Coding, Model, slots, unpack
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._readings import residuals
from jaxsl.inference.model._record import roughness_length
from jaxsl.inference.model._records import Records
from jaxsl.inference.model.terms._rose import Rose


def misfit_jacobian(
    template: Model, vector: Array, coding: Coding, records: Records, unknowns: Array
) -> Array:
    """The Jacobian at fixed unknowns, (entries, sensors, records)."""
    corrections = [slot for slot in slots(template) if slot.role is Role.SENSOR]
    lengths = [slot for slot in slots(template) if slot.path == ("roughness",)]
    is_alone = np.ones(len(vector), bool)
    for slot in (*corrections, *lengths, *(x for x in slots(template) if x.owner is Rose)):
        is_alone[slot.entries] = False
    place = np.maximum(np.cumsum(is_alone) - 1, 0)

    def misfit_of(short: Array) -> Array:
        """The last two entries raise every correction, and ln z0m."""
        model = unpack(template, jnp.where(is_alone, short[place], vector), coding)
        leaves, structure = jax.tree.flatten(model)
        for slot in corrections:
            leaves[slot.leaf] += short[-2]
        for slot in lengths:
            leaves[slot.leaf] *= 1 + short[-1]
        return residuals(jax.tree.unflatten(structure, leaves), records, unknowns)

    def shared_effects(vector: Array) -> tuple[Array, Any]:
        """Each sensor's correction, and each record's ln z0m before the caller's terms act."""
        model, by_sensor = unpack(template, vector, coding), jnp.zeros_like(records.observed[:, 0])
        for slot in corrections:
            term = follow(model, slot.path[:-1])
            by_sensor = by_sensor.at[records.rows(term.variable)].set(term.values)
        if not lengths:
            return by_sensor, jnp.zeros_like(records.weight)
        built_in = tuple(part for part in model.terms if part.role is not Role.OWN)
        model = dataclasses.replace(model, terms=built_in)
        return by_sensor, jnp.log(roughness_length(model, records, unknowns))

    short = jnp.pad(vector[is_alone], (0, 2))
    few, (by_sensor, by_record) = jax.lax.optimization_barrier(
        (with_jacobian(misfit_of, short)[1], with_jacobian(shared_effects, vector)[1])
    )
    grouped = by_sensor[:, :, None] * few[-2] + by_record[:, None] * few[-1]
    return jnp.where(is_alone[:, None, None], few[place], grouped)
