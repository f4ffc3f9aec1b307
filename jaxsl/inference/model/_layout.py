"""Lay observations out for a model, and try the caller's terms and observables on them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsl._core.arrays import Numbers
from jaxsl._core.errors import InputError
from jaxsl._core.text import counted
from jaxsl._numerics.chunks import map_chunks
from jaxsl._numerics.loops import is_traced, namespace, without_gradient
from jaxsl.inference.model._first_guess import guess_unknowns
from jaxsl.inference.model._model import Model
from jaxsl.inference.model._parts import Part, Role
from jaxsl.inference.model._readings import readings
from jaxsl.inference.model._record import Record, over_records, overrides
from jaxsl.inference.model._records import Records, to_records
from jaxsl.observations._errors import KINDS, Errors, sizes_by_kind
from jaxsl.observations._profiles import Profiles


class Layout(NamedTuple):
    """Records ready to solve."""

    records: Records
    guess: Any  # These are their unknowns under neutral profiles.
    sizes: Any  # This has a (constant, share) for each kind of reading.
    undefined: Any  # Here a caller's part lacks a direction or a feature, so no value is kept.


@jax.jit
def _not_finite(model: Model, chunk: PyTree, real: Array) -> tuple[None, Array]:
    """The readings that are not finite, or whose slope is not."""

    def of(parts: Any, unknowns: Array) -> Array:
        return readings(dataclasses.replace(model, **parts), chunk[0], unknowns)

    def direction(leaf: Array) -> Any:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.ones_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)

    point = {"terms": model.terms, "observables": model.observables}, chunk[1]
    return None, ~jnp.isfinite(sum(jax.jvp(of, point, jax.tree.map(direction, point))))


def _check_effect(model: Model, part: Part, records: Records, guess: Any) -> None:
    """Refuse a term that leaves everything alone, as a misspelt variable makes it do."""
    names, term = [name for name, _ in records.layout], part.whole

    def changes_any(record: Record) -> None:
        for name in names:
            value = jnp.zeros(dict(records.layout)[name]) + record.ustar
            if term.reading(name, value, value, record) is not value:
                return
        raise InputError(
            f"the term {part.name!r} changes no reading; the variables are {', '.join(names)}"
        )

    if not any(overrides(term, method) for method in ("fluxes", "stability", "roughness")):
        jax.eval_shape(lambda *given: over_records(changes_any, *given), model, records, guess)


def _one_at_a_time(model: Model) -> Iterator[tuple[Part | None, Model]]:
    """The model with its observables alone, and then with each of the caller's terms."""
    if model.observables:
        yield None, dataclasses.replace(model, terms=())
    for part in model.terms:
        if part.role is Role.OWN:
            yield part, dataclasses.replace(model, terms=(part,))


def _without_gaps(records: Records, where: Any) -> Records:
    """The records with 0 for each direction and feature that is missing in some of them."""
    xp = namespace(records, where)
    inputs = {name: getattr(records, name) for name in ("wind_direction", "features")}
    filled = {name: xp.where(where & xp.isnan(x), 0.0, x) for name, x in inputs.items()}
    return dataclasses.replace(records, **filled)


def _undefined(model: Model, records: Records, guess: Any) -> Any:
    """The records in which a part has no value for a gap in its inputs. Other NaN is an error."""
    present, undefined = records.precision > 0, np.zeros(len(records.weight), bool)
    for part, alone in _one_at_a_time(model):
        bad, anyway = (
            map_chunks(_not_finite, alone, (own, guess))[1]
            for own in (records, _without_gaps(records, True))
        )
        if part is not None:
            _check_effect(alone, part, records, guess)
        undefined = undefined | (bad & ~anyway).any(axis=0)
        if is_traced(bad) or not (faulty := bad & present).any():
            continue
        variable = str(records.variables[faulty.any(axis=1)][0])
        culprit = f"the observable {variable!r}" if part is None else f"the term {part.name!r}"
        if count := int((faulty & anyway).any(axis=0).sum()):
            raise InputError(
                f"{culprit} gives NaN or infinity, or such a slope, for {variable} in "
                f"{counted(count, 'record')}; keep the arguments of its roots, logarithms and "
                "quotients positive, on both sides of each jnp.where"
            )
        if undefined[present.any(axis=0)].all():
            raise InputError(f"{culprit} gives NaN for want of a wind_direction or a feature")
    return undefined


def lay_out(model: Model, site_index: Numbers, obs: Profiles, errors: Errors, z0m: Any) -> Layout:
    """`obs` has the extra variables of the model's observables, and z0m is roughly right."""
    given, units = sizes_by_kind(errors), []
    rows = [given[kind] for kind in KINDS]
    for part in model.observables:
        size = given.get(part.name) or part.whole.accuracy(obs.extra[part.name][1])[:2]
        if not is_traced(size):
            size = Errors(extra={part.name: size}).extra[part.name]
        rows.append(size)
        units += [size[0]] * part.whole.unknowns
    sizes, units = without_gradient((namespace(rows).asarray(rows), units))
    records = to_records(obs, sizes, site_index, units)
    guess = guess_unknowns(obs, records, z0m, model.observables)
    undefined = _undefined(*without_gradient((model, records, guess)))
    if model.own_parts:
        records = _without_gaps(records, undefined)
        records = dataclasses.replace(records, precision=records.precision * ~undefined)
    return Layout(records, guess, sizes, undefined)
