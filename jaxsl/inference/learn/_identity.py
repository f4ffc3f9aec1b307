"""What a checkpoint knows its run by. Files hold a digest of it, so its layout must not change."""

from typing import Any

import jax
import numpy as np

from jaxsl.closures._closure import Closure
from jaxsl.closures.learned._closure import learned_sides, weights_of
from jaxsl.inference.learn._checkpoints import FIRST_FORMAT
from jaxsl.inference.learn._days import Split
from jaxsl.inference.model._model import Model
from jaxsl.inference.model._parts import Role
from jaxsl.inference.model._vector import Key
from jaxsl.inference.model.terms._corrections import Gains, Offsets
from jaxsl.inference.solve._problem import Problem
from jaxsl.observations._profiles import FLUXES, SURFACE


def _constants(model: Model) -> tuple[list[Any], list[Any]]:
    """The starting model's numbers: first those that every format lists, and then the rest."""
    parts = [part.whole for part in model.terms if part.role is not Role.OWN]
    sensors = {x.variable: x.values for x in parts if isinstance(x, Gains | Offsets)}
    flaws = jax.tree.leaves([x for x in parts if not isinstance(x, Gains | Offsets)])
    gains = [np.hstack([np.empty(0), *(sensors.pop(name, ()) for name in FLUXES)])] * bool(flaws)
    profiles = [sensors.pop(name, np.empty(0)) for name in ("theta", "q", "wind")]
    surface = [sensors.pop(name, None) for name in SURFACE]
    ground = model.closure, model.roughness, model.d
    listed = [*ground, *profiles, model.sublayer, *gains, *flaws, model.z0h, model.z0q]
    return [*listed, *surface], [sensors, model.own_parts]


def _label(key: Key) -> str:
    if key.role is Role.SENSOR:
        return f"sensor:{key.item}"
    if key.role is Role.HIDDEN:
        return f"rose:{key.item}" if key.item else f"test:{key.constant}"
    return key.name


def run_identity(
    problem: Problem,
    closure: Closure,
    fitted: np.ndarray,
    split: Split,
    how: tuple[Any, ...],
    version: int,
) -> list[Any]:
    """The data, the model, the starting weights and the settings `how`."""
    tower, search, records = problem.towers[0], problem.search, problem.towers[0].records
    sides = [(side.features, side.monotone) for side in learned_sides(closure)]
    z = [records.z[np.isin(records.variables, x)] for x in ("wind", "theta", "q", FLUXES)]
    data = records.observed, *z[:2], records.features, *split
    limits = search.coding.is_log, *search[1:4], np.diag(search.prior_precision)
    if version == FIRST_FORMAT:
        arrays = fitted, *limits, np.log(records.precision.sum(axis=1)), *weights_of(closure)
        return [*data, *(np.round(1.0 * array, 3) + 0.0 for array in arrays), repr((how, sides))]
    places = *z[2:], records.compass, records.site_index
    listed, rest = _constants(tower.model)
    # A surface sensor that has no offset is listed as an empty array.
    for place, name in zip((-2, -1), SURFACE, strict=True):
        if listed[place] is None and name in records.variables:
            listed[place] = np.empty(0)
    sizes = tower.assumed_sizes, tower.estimated[0]
    given = jax.tree.leaves((data, places, sizes, listed, limits, rest, search.derived))
    # In float32, the last digits that differ between machines are gone.
    rounded = [np.asarray(array, np.float32) + 0.0 for array in given]
    weights = [np.round(array, 3) + 0.0 for array in weights_of(closure)]
    return [*rounded, *weights, repr((how, sides, tuple(map(_label, problem.keys))))]
