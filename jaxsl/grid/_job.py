"""From a reading of the files to the lazy Dataset of their fluxes."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from jaxsl._core.errors import InputError
from jaxsl.closures._closure import Closure
from jaxsl.grid import _recipes
from jaxsl.grid._alignment import shared_coordinates
from jaxsl.grid._choice import Choice
from jaxsl.grid._conversion import conversion
from jaxsl.grid._files import Files, chunks_for, is_time
from jaxsl.grid._labelled import solve_labelled
from jaxsl.grid._metadata import BALANCE, COMPONENTS, DRY, EVERY, MOIST, RAIN, chosen_outputs
from jaxsl.grid._roles import MASKS, MOISTURE
from jaxsl.grid._search import is_height, standard_name
from jaxsl.grid._site import corrected
from jaxsl.grid._sums import differenced
from jaxsl.io.sea._schemes import SCHEMES

_RECIPES = {
    **dict.fromkeys(SCHEMES, _recipes.at_sea),
    "fluxes": _recipes.fluxes,
    "energy-balance": _recipes.energy_balance,
    "bulk": _recipes.bulk,
    "prescribed-flux": _recipes.prescribed_flux,
}
_OF_VAPOUR = ("latent_heat_flux", "q_star", "wq", "q_surface", "moisture_coefficient", "z0q")


def _outputs(choice: Choice, wanted: Iterable[str] | None) -> tuple[str, ...]:
    """The outputs to write, without those that would be zeros for want of an input."""
    if not choice.scheme and choice.solver not in MOISTURE:
        return chosen_outputs(wanted, DRY, (*DRY, "extrapolated"))
    absent = set() if "u" in choice.sources else set(COMPONENTS)
    absent.update(() if "z_q" in choice.sources else _OF_VAPOUR)
    absent.update(() if "max_temperature" in choice.sources else ["melt"], ["storage"])
    own = RAIN * ("rain" in choice.sources) + BALANCE * (choice.solver == "energy-balance")
    usual, offered = (
        tuple(name for name in dict.fromkeys(names + own) if name not in absent)
        for names in (MOIST + COMPONENTS + ("extrapolated",) * bool(choice.scheme), EVERY)
    )
    return chosen_outputs(wanted, usual, offered)


def _without_level(field: xr.DataArray) -> xr.DataArray:
    """The fluxes belong to the surface, not to the one height of an input."""
    levels = [name for name, c in field.coords.items() if c.size == 1 and is_height(c)]
    return field.squeeze([name for name in levels if name in field.dims]).drop_vars(levels)


def _refuse_different_grids(fields: list[xr.DataArray]) -> None:
    """Broadcasting `time` against `valid_time` would pair every hour with every other."""
    widest = max(fields, key=lambda field: field.ndim)
    for field in fields:
        if not set(field.dims) <= set(widest.dims):
            one, other = (f"{f.name}({', '.join(map(str, f.dims))})" for f in (widest, field))
            raise InputError(f"{one} and {other} are on different grids; bring them onto one")
    dates: dict[Any, tuple[Any, xr.DataArray]] = {}
    for field in fields:
        for name, coordinate in field.coords.items():
            if is_time(coordinate) and field.name != name:
                first, known = dates.setdefault(name, (field.name, coordinate))
                single = known.ndim == coordinate.ndim == 0
                if known.attrs.get("units") != coordinate.attrs.get("units") or (
                    single and not known.variable.equals(coordinate.variable)
                ):
                    raise InputError(
                        f"{first} and {field.name} differ in {name}; give fields of the same times"
                    )


def _name_directions(fields: dict[str, xr.DataArray]) -> None:
    """ERA5's winds have no standard names, but along latitudes and longitudes they can be told."""
    if fields.keys() >= {"u", "v"}:
        u = fields["u"]
        regular = any(u[dim].attrs.get("units") == "degrees_north" for dim in u.dims)
        if regular and all(standard_name(fields[name]) in ("", "unknown") for name in "uv"):
            fields["u"].attrs["standard_name"] = "eastward_wind"
            fields["v"].attrs["standard_name"] = "northward_wind"


def _with_bounds(result: xr.Dataset, files: Files) -> xr.Dataset:
    for name in map(str, list(result.coords)):
        bounds = files.headers[name].encoding.get("bounds") if name in files.headers else None
        if bounds in files.headers:
            variable = files.field(bounds, {}).variable
            if all(result.sizes.get(dim, size) == size for dim, size in variable.sizes.items()):
                result = result.assign_coords({bounds: variable.compute()})
                result[name].encoding["bounds"] = bounds
    return result


def _rejected_by(role: str, mask: xr.DataArray) -> xr.DataArray:
    """Where a mask says that there is no open water. One of a single time holds for all."""
    once = [dim for dim in mask.dims if mask.sizes[dim] == 1 and _runs_in_time(mask, dim)]
    mask = mask.squeeze(once).reset_coords(drop=True)
    share = mask * conversion(role, mask.attrs["units"], str(mask.name)).scale
    return ((share > MASKS[role][1]) & (share < MASKS[role][2])).rename(mask.name)


def _runs_in_time(field: xr.DataArray, dim: Any) -> bool:
    return any(is_time(c) and c.dims == (dim,) for c in field.coords.values())


def lazy_fluxes(
    files: Files, choice: Choice, closure: Closure | None, wanted: Iterable[str] | None
) -> tuple[xr.Dataset, dict[str, Any], dict[str, xr.DataArray]]:
    """The fluxes, the number of points that each mask costs, and the inputs by role, all lazy."""
    names = {role: s.value for role, s in choice.sources.items() if isinstance(s.value, str)}
    if not names:
        raise InputError("every input is a number; name a variable of the files with --use")
    widest = max((files.headers[name] for name in names.values()), key=lambda field: field.size)
    chunks = chunks_for(widest)
    fields = {}
    for role, name in names.items():
        source, entry = choice.sources[role], choice.entries.get(name, {})
        field = _without_level(corrected(files, name, entry, choice.flags.get(name, {}), chunks))
        if field.size == 0:
            raise InputError(f"{name} holds no values; give files with data")
        if source.run_on:
            field = differenced(field)
        if source.divisor != 1:
            field = field.copy(data=field.data / source.divisor)
        if role == "latitude":  # It would bring along the scalar coordinates of its first file.
            field = field.reset_coords(drop=True)
        fields[role] = field.assign_attrs(units=source.units)
    masks = {role: _rejected_by(role, fields.pop(role)) for role in MASKS if role in fields}
    _refuse_different_grids([*fields.values(), *masks.values()])
    costs, masked = {}, "sea_temperature" if "sea_temperature" in fields else next(iter(fields), "")
    for role, mask in masks.items():
        shared_coordinates({masked: fields[masked], str(mask.name): mask})
        costs[f"{MASKS[role][0]} by {mask.name}"] = (mask & fields[masked].notnull()).sum().data
        fields[masked] = fields[masked].where(~mask).assign_attrs(fields[masked].attrs)
    _name_directions(fields)

    given: dict[str, Any] = {
        role: source.value for role, source in choice.sources.items() if role not in MASKS
    }
    given |= fields | choice.conventions | {"gusts": choice.gusts, "cool_skin": choice.cool_skin}
    given["scheme"] = choice.solver
    if closure is not None:
        given["closure"] = closure
    result = solve_labelled(_RECIPES[choice.solver], given, _outputs(choice, wanted))
    if widest.encoding.get("preferred_chunks"):  # Otherwise contiguous storage serves.
        for variable in result.data_vars.values():
            if variable.ndim:
                variable.encoding["chunksizes"] = tuple(map(max, variable.chunks or ()))
    return _with_bounds(result, files), costs, fields
