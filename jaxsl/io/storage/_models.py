"""Any part of a model as JSON, by one walk. Only jaxsl's own classes are ever built from a file."""

import dataclasses
import json
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsl import observables, roughness, sides
from jaxsl._core.errors import InputError
from jaxsl._core.json_values import plain
from jaxsl._core.parameters import declared
from jaxsl.closures._closure import Closure
from jaxsl.closures._side import Side
from jaxsl.closures.learned._side import NeuralSide
from jaxsl.inference.model._parts import Extension, Placeholder
from jaxsl.inference.model._site import with_fields
from jaxsl.io.storage._weights import decode_network, encode_network

_CLASSES = {
    name: getattr(module, name)
    for module in (sides, roughness, observables)
    for name in module.__all__
    if isinstance(getattr(module, name), type) and issubclass(getattr(module, name), eqx.Module)
}


class _Absent(Placeholder, Side):
    """A class of the user's own, which was not given on loading."""

    def phi(self, zeta: Any) -> Any:
        raise self.refusal()


def _type_name(model: eqx.Module) -> str:
    kind = type(model)
    return kind.__name__ if _CLASSES.get(kind.__name__) is kind else f"user:{kind.__name__}"


def _stored_fields(kind: Any) -> dict[str, str]:
    """Attribute names by their public names. Static fields are code, not data."""
    fields = [field for field in dataclasses.fields(kind) if not field.metadata.get("static")]
    return {field.metadata.get("name", field.name): field.name for field in fields}


def encode(value: Any) -> Any:
    """A model, a number or an array. What is none of these is left to `like` in `decode`."""
    if isinstance(value, Placeholder):
        return json.loads(value.stored)
    if isinstance(value, NeuralSide):
        return {"type": "NeuralSide", "base": encode(value.base), **encode_network(value)}
    if isinstance(value, eqx.Module):
        fields = {key: encode(getattr(value, name)) for key, name in _stored_fields(value).items()}
        return {"type": _type_name(value), "fields": fields}
    if isinstance(value, list | tuple):
        return {"items": [encode(item) for item in value]}
    if isinstance(value, dict):
        return {
            "items": [encode(value[key]) for key in sorted(value)],
            "keys": plain(sorted(value)),
        }
    if isinstance(value, str):
        return {"text": value}
    return plain(value) if eqx.is_array_like(value) else None


def _decode_numbers(stored: Any, like: Any) -> Any:
    array = np.array(stored, float)
    if not np.isfinite(array).all():
        raise ValueError(f"{stored} is not a finite number")
    if like is not None and np.shape(like) != array.shape:
        raise InputError(f"a saved array has shape {array.shape}, but like has {np.shape(like)}")
    return array if array.ndim else float(array)


def decode(stored: Any, like: Any = None, may_lack: bool = False) -> Any:
    """The value that `encode` stored. `like` lends a user's classes and functions.

    If a class is not lent, that is an error; or with `may_lack`, one only once it has to predict.
    """
    if stored is None:
        return like
    if not isinstance(stored, dict):
        return _decode_numbers(stored, like)
    if "text" in stored:
        return str(stored["text"])
    if "keys" in stored and not isinstance(like, dict):
        return dict(zip(stored["keys"], map(decode, stored["items"]), strict=True))
    if "items" in stored and like is None:
        return tuple(decode(item, None, may_lack) for item in stored["items"])
    if "items" in stored:
        keys = sorted(like) if isinstance(like, dict) else range(len(like))
        items = [decode(item, like[key]) for item, key in zip(stored["items"], keys, strict=True)]
        if isinstance(like, dict):
            return dict(zip(keys, items, strict=True))
        return like._make(items) if hasattr(like, "_make") else type(like)(items)

    if stored["type"] == "NeuralSide":
        like = like if isinstance(like, NeuralSide) else None
        return decode_network(stored, decode(stored["base"], like and like.base, may_lack), like)
    if not isinstance(like, eqx.Module) or _type_name(like) != stored["type"]:
        like = None
    if like is None and stored["type"] not in _CLASSES:
        if may_lack and stored["type"].startswith("user:"):
            return _Absent(stored["type"].removeprefix("user:"), json.dumps(stored))
        raise InputError(
            f"it holds a {stored['type'].removeprefix('user:')}, which is not one of jaxsl's own "
            "classes; build one in Python and call jaxsl.load(path, like=closure)"
        )
    kind = _CLASSES[stored["type"]] if like is None else type(like)
    # The constants of a term may be one for each sensor, and so differ in shape from the lender's.
    own = declared(kind) if issubclass(kind, Extension) else {}
    values = {
        name: decode(
            stored["fields"][key], None if name in own else getattr(like, name, None), may_lack
        )
        for key, name in _stored_fields(kind).items()
    }
    for name, param in own.items():
        if not all(np.all((x > 0) | (not param.positive)) for x in jax.tree.leaves(values[name])):
            raise ValueError(f"{name} of {stored['type']} must be positive")
    if like is None:
        if any(value is None for value in values.values()):
            raise ValueError(f"a constant of {stored['type']} is missing")
        return kind(**values)
    return with_fields(like, values)


def encode_closure(closure: Closure) -> dict[str, Any]:
    """All that defines a closure but its name."""
    if closure._apart_from_features()[1]:
        raise InputError("this closure holds the features of a batch; save the one it came from")
    parts = {
        name: encode(getattr(closure, name)) for name in ("unstable", "stable", "kappa", "prandtl")
    }
    return parts | {"zeta_range": plain(closure.zeta_range)}


def decode_closure(
    name: str, stored: dict[str, Any], like: Closure | None, may_lack: bool = False
) -> Closure:
    """The closure that `encode_closure` stored."""
    low, high = stored["zeta_range"]
    return Closure(
        decode(stored["unstable"], like and like.unstable, may_lack),
        stored["stable"] and decode(stored["stable"], like and like.stable, may_lack),
        kappa=_decode_numbers(stored["kappa"], 0.0),
        prandtl=_decode_numbers(stored["prandtl"], 0.0),
        name=name,
        zeta_range=(-math.inf if low is None else low, math.inf if high is None else high),
    )
