"""Find the variable that plays a role, and its height above the surface."""

import re

import xarray as xr

from jaxsl._core.errors import InputError
from jaxsl.grid._conversion import conversion
from jaxsl.grid._roles import HEAT_FLUXES, NAMES, ROLES, known_name
from jaxsl.io.meanings._needs import HEIGHT_OF
from jaxsl.io.tables._cf import is_mean
from jaxsl.io.tables._units import unit_named


def standard_name(variable: xr.DataArray) -> str:
    return str(variable.attrs.get("standard_name", "")).strip()


def _own_coordinates(variable: xr.DataArray) -> list[xr.DataArray]:
    """Those that the file ties to it. xarray attaches every scalar coordinate to every variable."""
    listed = str(variable.encoding.get("coordinates", "")).split()
    return [c for name, c in variable.coords.items() if name in variable.dims or name in listed]


def is_height(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate is a height above the surface."""
    if standard_name(coordinate):
        return standard_name(coordinate) == "height"
    return bool(re.fullmatch(r"(?i)height(_?\d+m?|_?above_?ground\d*)?", str(coordinate.name)))


def _is_aloft(variable: xr.DataArray) -> bool:
    return any(
        unit_named("pressure", str(coordinate.attrs.get("units", "")))
        for coordinate in _own_coordinates(variable)
    )


def is_time_mean(variable: xr.DataArray) -> bool:
    """Whether CF's or GRIB's attributes, or MERRA-2's file name, say so."""
    said = r"^cell_methods = .*time: (\w+: )*mean|^GRIB_stepType = avg|^Filename = .*\.tavg[MU]"
    return bool(re.search(said, variable.encoding.get("attribute_lines", ""), re.MULTILINE))


def find(role: str, headers: dict[str, xr.DataArray]) -> str | None:
    """The variable with a known name, or else the only one with a standard name of the role.

    Last comes a name that a tower's column might have, such as WS_10m.
    Producers' names come first, since ERA5's downward `sshf` has been published with the upward
    standard name.
    """
    usable = {
        name: variable
        for name, variable in headers.items()
        if not _is_aloft(variable) and is_mean(variable.attrs, "sum")
    }
    named = [name for name in usable if known_name(usable[name]).role == role]
    if listed := [name for name in named if name.lower() in NAMES]:
        return min(listed, key=lambda name: [*NAMES].index(name.lower()))
    others = {n: standard_name(x) for n, x in usable.items() if n.lower() not in NAMES}
    ranks = {s: [name for name in others if others[name] == s] for s in ROLES[role].split()}
    for standard, found in (*ranks.items(), (role, named)):
        if len(found) > 1:
            raise InputError(
                f"{' and '.join(found)} are each {standard}; choose with --use {role}={found[0]}"
            )
        if found:
            return found[0]
    return None


def refuse_contradiction(role: str, variable: xr.DataArray) -> None:
    """Catch the mistakes that the units cannot show."""
    name, standard = str(variable.name), standard_name(variable)
    if role == "temperature" and standard == "air_potential_temperature":
        raise InputError(f"{name} is a potential temperature; give the air's own temperature")
    fluxes = HEAT_FLUXES.values()
    by_standard = next((flux for flux in fluxes if standard == ROLES[flux]), role)
    known = known_name(variable).role or by_standard
    if role in fluxes and known in fluxes and known != role:
        raise InputError(f"{name} has the opposite sign to {role}; write --use {known}={name}")


def height_of(
    role: str, variable: xr.DataArray, default: float | str | None = None
) -> tuple[float | str, str]:
    """A height in m, or the name of a coordinate with several; and how it is known."""
    name, (_, usual, fixed) = str(variable.name), known_name(variable)
    if usual and fixed:
        return usual, f"from the name {name}"
    cure = f"give it in m with --use {HEIGHT_OF[role]}=NUMBER"
    found = [coordinate for coordinate in _own_coordinates(variable) if is_height(coordinate)]
    if not found and default:
        return default, "from the site file"
    if not found and usual:
        return usual, f"assumed: usual for {name}"
    if len(found) != 1:
        raise InputError(f"the file does not tell the height of {name}; {cure}")
    (coordinate,) = found
    origin = f"from the coordinate {coordinate.name} of {name}"
    if coordinate.size > 1:
        return str(coordinate.name), origin
    unit = conversion("z", coordinate.attrs.get("units"), str(coordinate.name))
    height = float(coordinate.item()) * unit.scale
    # Merging files of single variables leaves all of them with the first one's height.
    if usual and not 0.5 <= height / usual <= 2:
        raise InputError(
            f"{name} is usually at {usual:g} m, but the file says {height:g} m; {cure}"
        )
    return height, origin
