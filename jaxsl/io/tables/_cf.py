"""What the attributes of a NetCDF variable say, by the CF conventions."""

import numbers
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsl.io.formats import descriptions
from jaxsl.io.tables._names import SONIC_VETO, parse_name, veto_in
from jaxsl.io.tables._units import UNITS, unit_named

if TYPE_CHECKING:
    import xarray as xr

_CF = descriptions("tables")["cf"]
STANDARD_NAMES: dict[str, str] = _CF["standard_names"]
REJECTING, DOUBTING = (re.compile(_CF[key], re.IGNORECASE) for key in ("rejected", "doubted"))
_VARIABLE_OF = {name: key for key, names in STANDARD_NAMES.items() for name in names.split()}
_NOT_THE_WIND = re.compile(r"(platform|ship|vessel).relative|^(relative|apparent) wind", re.I)
_LEVELS = ("level", "lev", "levels")
_OWN_HEIGHT = re.compile(r"(z|height)_?(u|t|q|ws|ta|rh|wind|temp|theta)", re.IGNORECASE)
_OTHER_DATUM = re.compile(r"sea.?level|[am]sl\b|altitude|ellipsoid|geoid|depth|below", re.I)


def is_mean(attrs: Any, *others: str) -> bool:
    """Whether every entry of `cell_methods` is a mean, a point or one of `others`."""
    text = re.sub(r"\(.*?\)", " ", str(attrs.get("cell_methods", "")).lower())
    return {*re.findall(r":\s*(\w+)\b(?!\s*:)", text)} <= {"mean", "point", "average", *others}


def outside_valid_range(values: np.ndarray, attrs: Any, packing: Any) -> np.ndarray:
    """Where a variable calls its values invalid. Integer limits are packed as the values were."""
    limits = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    invalid = np.zeros(values.shape, bool)
    if values.dtype.kind in "fiu" and np.size(limits) == 2:
        for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
            if isinstance(limit, numbers.Integral):
                limit = limit * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
            if isinstance(limit, numbers.Real):
                invalid |= beyond(values, float(limit))
    return invalid


def is_level(name: str) -> bool:
    """Whether a dimension's name says that it runs up a tower."""
    return name.lower() in _LEVELS or parse_name(name).variable == "height"


def is_height(name: str, variable: "xr.DataArray") -> bool:
    """Whether a variable holds heights above the surface, and not above another datum."""
    attrs, parsed = variable.attrs, parse_name(name)
    if attrs.get("positive") == "down" or variable.dtype.kind not in "fiu":
        return False
    if standard := str(attrs.get("standard_name", "")).strip():
        return bool(re.fullmatch(r"height(.above.(ground|surface).*)?", standard))
    described = f"{name} {attrs.get('long_name', '')}"
    if _OTHER_DATUM.search(described) and not re.search("ground|surface|agl", described, re.I):
        return False
    if (parsed.variable == "height" and not parsed.veto) or _OWN_HEIGHT.fullmatch(name):
        return True
    measured = unit_named("height", str(attrs.get("units", "")))
    return bool(measured) and (name.lower() in _LEVELS or attrs.get("axis") == "Z")


def _reference_pressure(dataset: "xr.Dataset") -> float:
    """The pressure in hPa to which potential temperatures refer."""
    for each in dataset.variables.values():
        if each.attrs.get("standard_name") == "reference_pressure" and each.size == 1:
            unit = unit_named("pressure", str(each.attrs.get("units"))) or "Pa"
            return each.to_numpy().item() * UNITS["pressure"][unit].scale / 100
    return 1000.0


def is_depth(name: str, variable: "xr.DataArray") -> bool:
    """Whether a variable holds depths under the surface."""
    said = str(variable.attrs.get("standard_name", name)).strip().lower()
    return said in ("depth", "deph") and variable.dtype.kind in "fiu"


def _sensor_height(attrs: Any) -> float | None:
    """The m above the surface that an attribute gives, as those of SAMOS and OceanSITES do."""
    if "sensor" not in str(attrs.get("mslp_indicator", "sensor")):
        return None  # This pressure is reduced to sea level already, or may be.
    for key, sign in (("sensor_height", 1), ("height", 1), ("sensor_depth", -1)):
        found = re.fullmatch(r"(-?\d+\.?\d*) ?(m|meters?)?", str(attrs.get(key)).strip())
        if found and 0 < abs(float(found[1])) < 500:  # Codes mark those that are not known.
            return sign * float(found[1])
    return None


def stated_by(name: str, dataset: "xr.Dataset") -> dict[str, Any]:
    """What a variable's attributes say, in the terms of a site file."""
    attrs = dataset.variables[name].attrs
    standard, described = (str(attrs.get(k, "")).strip() for k in ("standard_name", "long_name"))
    stated: dict[str, Any] = {"described": described, "sensor_height": _sensor_height(attrs)}
    stated["standard"] = standard.replace("_", " ")
    stated["downward"] = "downward" in standard or str(attrs.get("positive")).lower() == "down"
    if not is_mean(attrs):
        return stated | {"ignored": "not a mean"}
    if "flag_meanings" in attrs:
        return {"ignored": "a flag or a count"}
    if _NOT_THE_WIND.search(described):
        return stated | {"ignored": "relative to a moving platform"}
    if "upwelling" in str(attrs.get("rad_direction")):
        return stated | {"ignored": "another quantity"}
    if standard == "air_potential_temperature":
        stated["reference_pressure"] = _reference_pressure(dataset)
    if re.search(r"(?<![a-z])vec(tor)?(?![a-z])", f"{name} {described}".lower()):
        stated["rank"] = 1
    if standard in _VARIABLE_OF:  # Files often give a deviation the standard name of its mean.
        vetoes = {parse_name(name).veto, veto_in(described)}
        other = vetoes & {"not a mean", "a flag or a count", SONIC_VETO}
        return stated | {"variable": _VARIABLE_OF[standard], "ignored": min(other, default="")}
    if "_" in standard or " " in standard:
        return stated | {"ignored": "its standard_name is not one that is used"}
    return stated


def flags_of(name: str, attrs: Any) -> list[str]:
    """The names that the flags of a variable may have."""
    listed = str(attrs.get("ancillary_variables", "")).replace(",", " ").split()
    return [*dict.fromkeys([*listed, f"qc_{name}", f"{name}_QC", f"{name}_qc"])]


def is_a_flag(said: str) -> bool:
    """Whether an ancillary variable's name and description are a flag's, and no uncertainty's."""
    return bool(re.search(r"(?i)(?<![a-z])q[acf](?![a-z])|flag|quality|status", said))


def flag_tests(attrs: Any, file_attrs: Any) -> list[tuple[int, int, str]]:
    """A flag's tests, by CF's meanings or ARM's assessments; none if it does not explain itself.

    Each is a mask of bits, the value that it must leave, and what that means.
    """
    attrs = {key.removeprefix("qc_"): text for key, text in file_attrs.items()} | attrs
    meanings = attrs.get("flag_assessments", attrs.get("flag_meanings", ""))
    meanings = meanings.split() if isinstance(meanings, str) else meanings
    masks, values = (np.ravel(attrs.get(key, [])) for key in ("flag_masks", "flag_values"))
    if masks.dtype.kind == "U" or values.dtype.kind == "U":
        masks, values = (
            np.array(re.findall(r"-?\d+", " ".join(map(str, x))), int) for x in (masks, values)
        )
    tests = [
        *zip(
            masks if masks.size else [-1] * len(values),
            values if values.size else masks,
            meanings,
            strict=False,
        )
    ]
    for key, text in attrs.items():
        if found := re.fullmatch(r"(bit|flag)_([1-5]?\d)_assessment", key):
            bit = 2 ** (int(found[2]) - 1)
            tests.append((bit, bit, text) if found[1] == "bit" else (-1, int(found[2]), text))
    if not tests and "quality check results" in str(attrs.get("long_name")).lower():
        return [(2**bit, 2**bit, "bad") for bit in range(32)]  # ARM's early files assess no test.
    return [(int(mask), int(value), str(text)) for mask, value, text in tests]


def fails(
    flags: np.ndarray, tests: list[tuple[int, int, str]], words: re.Pattern[str] = REJECTING
) -> np.ndarray:
    """Where flags meet a test whose meaning has these words. A missing flag meets none."""
    present = np.isfinite(flags)
    codes, failed = np.where(present, flags, 0).astype(np.int64), np.zeros(flags.shape, bool)
    for mask, value, meaning in tests:
        if words.search(meaning):
            failed |= codes & mask == value
    return failed & present
