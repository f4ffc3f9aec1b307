"""Closures of several forms as one, so that they compile one program and not one each."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsl._core.arrays import cast_floats
from jaxsl._core.validation import is_built_in
from jaxsl._numerics.partials import switch_by_partials
from jaxsl.closures._closure import Closure
from jaxsl.closures.forms._free import FreeStable, FreeUnstable
from jaxsl.closures.forms._kansas import Dyer, LogLinear

# With fewer forms, each one's own program is quicker, and it also serves later fits.
_FEWEST_FORMS = 3
# The shared program runs a fifth slower, which outweighs the compiling beyond so many records.
_MOST_RECORDS = 10_000
_MOST_NESTED = 4_000  # The free form's passes take nearly twice as long.


class Forms(NamedTuple):
    """The tree structures of the sides that a program can take."""

    unstable: tuple[Any, ...] = ()
    stable: tuple[Any, ...] = ()


NO_FORMS = Forms()
FREE_SIDES = {"unstable": FreeUnstable(), "stable": FreeStable()}
# These are free sides with their bends held, and so can run in the program of the curves.
NESTED = {"unstable": Dyer, "stable": LogLinear}
_FREE = cast_floats(Closure(*FREE_SIDES.values()), np.float64)
_FREE_FORM = Forms(*((jax.tree.structure(side),) for side in FREE_SIDES.values()))


def _sides(closure: Closure) -> tuple[Any, Any]:
    return jax.tree.structure(closure.unstable), jax.tree.structure(closure.stable)


def _is_built_in(model: eqx.Module) -> bool:
    inner = [value for value in vars(model).values() if isinstance(value, eqx.Module)]
    return is_built_in(model) and all(map(_is_built_in, inner))


def _is_published_form(closure: Closure) -> bool:
    """Whether the sides are jaxsl's own, and have nothing but named scalar constants."""
    return _is_built_in(closure) and len(jax.tree.leaves(closure)) == len(closure.constants)


def forms_of(closures: Iterable[Closure], records: int) -> Forms:
    """The forms that are worth compiling together, for fits to so many records."""
    pairs = dict.fromkeys(_sides(closure) for closure in closures if _is_published_form(closure))
    if len(pairs) < _FEWEST_FORMS or records > _MOST_RECORDS:
        return NO_FORMS
    return Forms(*(tuple(dict.fromkeys(sides)) for sides in zip(*pairs, strict=True)))


def beside_curves(closure: Closure, records: int) -> Forms:
    """The free form, if it holds the closure and a fit to so many records may as well use it."""
    is_nested = all(type(getattr(closure, name)) is kind for name, kind in NESTED.items())
    return _FREE_FORM if is_nested and records <= _MOST_NESTED else NO_FORMS


class AnyForm(Closure):
    """A closure whose sides are chosen when the program runs. It has no ri_cr and no inverse."""

    # Each side's constants are padded to those of its largest form.
    unstable_values: Any
    stable_values: Any
    chosen: tuple[Any, ...]  # For each side, this is the index of its form.
    forms: Forms = eqx.field(static=True)

    def __init__(self, forms: Forms, chosen: tuple[Any, ...]) -> None:
        self.unstable = self.stable = None  # type: ignore[assignment]
        self.kappa = self.prandtl = np.float64(1)
        self.name, self.zeta_range = "any form", (-np.inf, np.inf)
        self.unstable_values, self.stable_values = (
            np.ones(max(form.num_leaves for form in side)) for side in forms
        )
        self.chosen, self.forms = chosen, forms

    def _paths(self) -> dict[str, tuple[str, ...]]:
        return {name: (name,) for name in ("unstable_values", "stable_values", "kappa", "prandtl")}

    def _by_side(self, evaluate: Callable[..., Array], zeta: Array, *rest: Array) -> Array:
        zeta, *others = jnp.broadcast_arrays(zeta, *rest)

        def of_form(form: Any, *operands: Array) -> Array:
            points, (prandtl, *values) = operands[: 1 + len(rest)], operands[1 + len(rest) :]
            side = jax.tree.unflatten(form, values[: form.num_leaves])
            return 0 * points[0] if side is None else evaluate(side.at_prandtl(prandtl), *points)

        def of_side(number: int, values: Array, zeta: Array) -> Array:
            branches = [functools.partial(of_form, form) for form in self.forms[number]]
            return switch_by_partials(
                branches, self.chosen[number], zeta, *others, self.prandtl, *values
            )

        is_absent = jnp.array([form == jax.tree.structure(None) for form in self.forms.stable])
        is_first = (zeta < 0) | is_absent[self.chosen[1]]
        return jnp.where(
            is_first,
            of_side(0, self.unstable_values, jnp.where(is_first, zeta, -1e-3)),
            of_side(1, self.stable_values, jnp.where(is_first, 1e-3, zeta)),
        )


@functools.cache
def _any_form(forms: Forms, chosen: tuple[int, ...]) -> AnyForm:
    return AnyForm(forms, tuple(map(np.int32, chosen)))


def as_any_form(closure: Closure, forms: Forms, entries: int) -> tuple[Closure, np.ndarray]:
    """The closure to compile, and a mask of the entries in its vector that are not padding.

    The closure's constants come first in a vector of so many `entries`. Padding stands for 1.
    """
    sides = _sides(closure)
    if forms == _FREE_FORM and beside_curves(closure, 0) == forms:
        is_real = [path in closure._paths().values() for path in _FREE._paths().values()]
        return _FREE, np.hstack([is_real, np.ones(entries - sum(is_real), bool)])
    if forms == _FREE_FORM or not all(
        side in known for side, known in zip(sides, forms, strict=True)
    ):
        return closure, np.ones(entries, bool)
    common = _any_form(forms, tuple(map(tuple.index, forms, sides)))
    padded = common.unstable_values, common.stable_values
    masks = [np.arange(len(x)) < side.num_leaves for x, side in zip(padded, sides, strict=True)]
    rest = entries - sum(side.num_leaves for side in sides)
    return common, np.hstack([*masks, np.ones(rest, bool)])
