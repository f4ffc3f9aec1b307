"""A function that a file offers: its examples, its results by name, and whether it is pointwise."""

import collections
import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.extend.source_info_util import summarize

from jaxsl._core.arrays import _as_array, _working_dtype
from jaxsl._core.errors import InputError
from jaxsl._numerics.plain import plain_jax
from jaxsl.io.export._walk import JAXSL, jaxs_function, refusal

_MOST_CASES = 64
_POINTS = 7919  # No other axis is likely to have this length.


class Entry(NamedTuple):
    """One that is `wrapped` gets its public signature from a template."""

    name: str
    function: Callable[..., Any]
    examples: Mapping[str, np.ndarray]
    comment: str = "{0}_{2}({1})"  # These are the prefix, the arguments and the name.
    wrapped: bool = False


def _require_pointwise(jaxpr: Jaxpr, trail: list[JaxprEqn]) -> None:
    """Refuse the user's first equation that acts along the axis of points alone."""
    for eqn in jaxpr.eqns:
        p, own = eqn.params, trail if trail and jaxs_function(trail[-1]) else [*trail, eqn]
        if summarize(own[-1].source_info).startswith(JAXSL):
            continue
        # A loop may go on until all points are done.
        bodies = [p["body_jaxpr"].jaxpr] if "body_jaxpr" in p else list(jaxprs_in_params(p))
        for body in bodies:
            _require_pointwise(body, own)
        name, mixes = eqn.primitive.name, p.get("length") == _POINTS
        shapes = [getattr(x.aval, "shape", ()) for x in (*eqn.invars[:1], *eqn.outvars)]
        if _POINTS in shapes[0] and np.prod(shapes[0]) == _POINTS and shapes[1:] and not bodies:
            along = np.ravel(p.get("axis", p.get("dimension", p.get("dimensions", ()))))
            runs = name.startswith(("cum", "sort", "rev")) and shapes[0].index(_POINTS) in along
            mixes = runs or not (name == "concatenate" or any(_POINTS in x for x in shapes[1:]))
        if mixes:
            raise refusal(name, own, "mixes points, so the function is not pointwise")


def users_entry(name: str, function: Callable[..., Any], examples: Any) -> Entry:
    """The function with its examples in columns, once both are checked. It needs float64."""
    try:
        given = {key: _as_array(x, key) for key, x in examples.items()}
        columns = dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))
        inspect.signature(function).bind(**given)
    except (AttributeError, TypeError, ValueError) as error:
        cure = "`examples=` must give each argument's values by name, in shapes that broadcast"
        raise InputError(f"{cure}: {error}") from None
    if not (count := max((x.size for x in columns.values()), default=0)):
        raise InputError("`examples=` must hold at least one case of at least one argument")
    chosen = np.linspace(0, count - 1, min(count, _MOST_CASES)).astype(int)
    real = _working_dtype(list(given.values()))
    for key, x in columns.items():
        # Python's whole numbers are reals, as they are everywhere in jaxsl.
        is_whole = x.dtype.kind in "iu" and hasattr(examples[key], "dtype")
        dtype = bool if x.dtype == bool else np.int32 if is_whole else real
        columns[key] = x.ravel()[chosen].astype(dtype)
    jaxpr, many = None, {k: jax.ShapeDtypeStruct((_POINTS,), x.dtype) for k, x in columns.items()}
    # A function that cannot take arrays cannot mix their points.
    with contextlib.suppress(Exception), plain_jax():
        jaxpr = jax.make_jaxpr(lambda x: jax.tree.leaves(function(**x)))(many).jaxpr
    if jaxpr is not None:
        _require_pointwise(jaxpr, [])
    return Entry(name, function, columns)


def named_scalars(results: Any, real: np.dtype, path: str = "") -> list[tuple[str, jax.Array]]:
    """A tree's leaves, in the types of a signature. Unlike JAX, this keeps the order of a dict."""
    if not jax.tree_util.all_leaves([results]):
        tree, found = collections.OrderedDict(results) if type(results) is dict else results, []
        for key, child in jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree):
            own = jax.tree_util.keystr(key, simple=True)
            name = f"{path}_{own}" if path else "out" * own.isdigit() + own
            found += named_scalars(child, real, name)
        return found
    if (like := jax.typeof(results)).dtype == jax.dtypes.float0:  # This is a status's tangent.
        return []
    if like.shape or like.dtype.kind not in "fiub":
        problem = f"{path or 'out0'} is {like.str_short()} at one point"
        raise InputError(f"{problem}; return each real number by itself")
    dtype = real if like.dtype.kind == "f" else bool if like.dtype == bool else np.int32
    return [(path or "out0", jnp.asarray(results).astype(dtype))]
