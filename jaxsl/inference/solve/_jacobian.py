"""The Jacobian of the records' misfits in the vector of constants.

Half of the entries need no direction of their own in forward mode. A sensor's correction moves only
that sensor, so one direction serves them all (Curtis, Powell and Reid 1974). The roughness lengths
and the rose act only through each record's z0m, so one more serves those.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl.closures._closure import follow
from jaxsl.inference.model._model import Model, residuals, roughness_length, with_jacobian
from jaxsl.inference.model._records import Records
from jaxsl.inference.model._vector import entry_paths, unpack
from jaxsl.observations._profiles import FLUXES

_CORRECTED = {
    ("gains",): ("wind",),
    ("theta_offsets",): ("theta",),
    ("q_offsets",): ("q",),
    ("flaws", "flux_gains"): FLUXES,
    ("theta_surface_offsets",): ("theta_surface",),
    ("q_surface_offsets",): ("q_surface",),
}
_OF_Z0M = (("roughness",), ("flaws", "rose"))


def misfit_jacobian(
    template: Model, vector: Array, is_log: Array, records: Records, unknowns: Array
) -> Array:
    """The Jacobian at fixed unknowns, (entries, sensors, records)."""
    paths = entry_paths(template)
    corrections = [path for path in _CORRECTED if path in paths]
    has_lengths = ("roughness",) in paths
    is_alone = np.array([path not in (*_CORRECTED, *_OF_Z0M) for path in paths])
    slot = np.maximum(np.cumsum(is_alone) - 1, 0)

    def misfit_of(short: Array) -> Array:
        """The last two entries raise every correction, and ln z0m."""
        model = unpack(template, jnp.where(is_alone, short[slot], vector), is_log)
        raised = [follow(model, path) + short[-2] for path in corrections]
        model = eqx.tree_at(
            lambda tree: [follow(tree, path) for path in corrections], model, raised
        )
        if has_lengths:
            model = dataclasses.replace(model, roughness=model.roughness * (1 + short[-1]))
        return residuals(model, records, unknowns)

    def shared_effects(vector: Array) -> tuple[Array, Any]:
        """Each sensor's correction, and each record's ln z0m."""
        model, by_sensor = unpack(template, vector, is_log), jnp.zeros_like(records.observed[:, 0])
        for path in corrections:
            rows = np.flatnonzero(np.isin(records.variables, _CORRECTED[path]))
            by_sensor = by_sensor.at[rows[0] : rows[-1] + 1].set(follow(model, path))
        if not has_lengths:
            return by_sensor, jnp.zeros_like(records.weight)
        return by_sensor, jnp.log(roughness_length(model, records, unknowns[0]))

    short = jnp.pad(vector[is_alone], (0, 2))
    few, (by_sensor, by_record) = jax.lax.optimization_barrier(
        (with_jacobian(misfit_of, short)[1], with_jacobian(shared_effects, vector)[1])
    )
    grouped = by_sensor[:, :, None] * few[-2] + by_record[:, None] * few[-1]
    return jnp.where(is_alone[:, None, None], few[slot], grouped)
