"""Run an array solver on labelled arrays and label its results."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from jaxsl._core.errors import InputError
from jaxsl._core.version import VERSION
from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import as_closure
from jaxsl.grid._alignment import chunked_alike, grid_mapping, shared_coordinates
from jaxsl.grid._conversion import Conversion, conversion
from jaxsl.grid._kernel import Kernel, Slot, is_option
from jaxsl.grid._metadata import attributes

_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}


def _field(label: str, value: Any) -> xr.DataArray:
    """A number or a labelled array as a DataArray of real, unpacked values."""
    if not isinstance(value, xr.DataArray | xr.Variable):
        if value is np.ma.masked:
            value = np.nan
        is_array = eqx.is_array(value) and not hasattr(value, "unit")
        if not (isinstance(value, numbers.Real) or (is_array and value.ndim == 0)):
            raise TypeError(
                f"{label} is a {type(value).__name__}, which has no dimension names; "
                "give an xarray.DataArray or a number"
            )
        return xr.DataArray(np.float64(value))
    field = xr.DataArray(value) if isinstance(value, xr.Variable) else value
    if label in ("ice", "where") and field.dtype == bool:
        return field.astype(np.int8)
    if field.dtype.kind not in "fiu":
        raise TypeError(f"{label} holds {field.dtype}; give real numbers")
    if hasattr(field.data, "units"):
        raise TypeError(f"{label} holds a quantity; move its unit to the attribute `units`")
    if _PACKING & field.attrs.keys():
        packed = xr.Dataset({"values": field.variable.to_base_variable()})
        plain = xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["values"]
        field = xr.DataArray(plain.variable, field.coords)
    return field


def _precision(given: dict[str, xr.DataArray]) -> np.dtype:
    """The widest float of the fields. Scalars, integers and the latitude adapt to it."""
    floats = [f for label, f in given.items() if f.dtype.kind == "f" and label != "latitude"]
    widths = [field.dtype.itemsize for field in [f for f in floats if f.ndim] or floats]
    return np.dtype(np.float32 if widths and max(widths) <= 4 else np.float64)


def _on_host(closure: Any) -> Any:
    """With NumPy constants, which keep float64 on their way to a worker."""
    if not isinstance(closure, Closure | str):
        raise TypeError(f"closure is a {type(closure).__name__}; give a Closure or a preset's name")
    closure = as_closure(closure)
    if any(isinstance(leaf, xr.DataArray) for leaf in jax.tree.leaves(closure)):
        raise TypeError("a closure's constants cannot vary over the grid; give numbers")
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, closure)


def _is_leaf(value: object) -> bool:
    """Models, such as a `Gustiness`, are opened, since their constants may be fields."""
    return value is not None and not isinstance(value, eqx.Module)


def _in_si(scalar: xr.DataArray, unit: Conversion) -> float:
    value = np.array([scalar.item()], np.float64)
    unit.apply(value)
    return value.item()


def solve_labelled(
    solver: Callable[..., Any], given: dict[str, Any], names: tuple[str, ...]
) -> xr.Dataset:
    """The named outputs of `solver(**given)`; lazy if any field is."""
    inspect.signature(solver).bind(**given)
    if given.get("guess") is not None:
        raise TypeError("a grid takes no `guess=`; call the solver of `jaxsl` on the arrays")
    given = {k: v.item() if isinstance(v, np.bool_ | np.str_) else v for k, v in given.items()}
    fixed = {name: value for name, value in given.items() if is_option(name, value)}
    if "closure" in given:
        fixed["closure"] = _on_host(given["closure"])
    rest = {name: value for name, value in given.items() if name not in fixed}
    paths, structure = jax.tree.flatten_with_path(rest, lambda x: x is not rest and _is_leaf(x))
    leaves = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in paths}

    # The field with most dimensions sets their order; of equals, the first one given.
    order = list(given)
    labels = sorted(leaves, key=lambda label: order.index(label.partition(".")[0]))
    fields = {label: _field(label, leaves[label]) for label in labels}
    fields = dict(sorted(fields.items(), key=lambda item: -item[1].ndim))
    if not fields:
        raise InputError("no argument is a number or a field")
    units = {
        label: conversion(label.rpartition(".")[2], field.attrs.get("units"), label)
        for label, field in fields.items()
    }
    coordinates = shared_coordinates(fields)

    varying = [label for label, field in fields.items() if field.ndim or field.chunks is not None]
    varying = varying or labels[:1]
    arguments = jax.tree.unflatten(
        structure,
        [
            Slot(varying.index(label)) if label in varying else _in_si(fields[label], units[label])
            for label in leaves
        ],
    )
    labelled = {
        k: f for k, f in fields.items() if isinstance(leaves[k], xr.DataArray | xr.Variable)
    }
    conversions = tuple(units[label] for label in varying)
    kernel = Kernel(solver, fixed | arguments, conversions, names, _precision(labelled))
    outputs = xr.apply_ufunc(
        kernel,
        *chunked_alike([fields[label].variable.to_base_variable() for label in varying]),
        output_core_dims=[()] * len(names),
        output_dtypes=kernel.output_dtypes,
        dask="parallelized",
        keep_attrs=False,
    )

    winds = tuple(str(fields[n].attrs.get("standard_name")) for n in ("u", "v") if n in fields)
    encoding = grid_mapping(fields, coordinates)
    variables = {
        name: xr.Variable(output.dims, output.data, attributes(name, winds), dict(encoding))
        for name, output in zip(names, outputs if len(names) > 1 else [outputs], strict=True)
    }
    about = {"Conventions": "CF-1.11", "source": f"jaxsl {VERSION}"}
    if "closure" in fixed:
        about["closure"] = fixed["closure"].name
    # An input may itself be a coordinate with the name of an output, as in a sweep over z0m.
    if clashes := [name for name in names if name in coordinates or name in coordinates.dims]:
        raise InputError(f"{clashes[0]} is both a coordinate and an output; rename the coordinate")
    return xr.Dataset(variables, coordinates, about)
