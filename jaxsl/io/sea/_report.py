"""The fluxes of a ship's or buoy's records as a table, and why some records have none."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl._core.status import Status
from jaxsl.io.sea._read import SeaRecord
from jaxsl.io.sea._schemes import SCHEMES
from jaxsl.io.tables._dates import zone_text
from jaxsl.physics.constants import DRY_LAPSE_RATE
from jaxsl.surface._fluxes import Fluxes
from jaxsl.warm_layer import scan

_OUTPUTS = (
    *("status", "stress", "sensible_heat_flux", "latent_heat_flux", "rain_heat_flux"),
    *("ustar", "zeta", "theta_surface", "extrapolated"),
)
# A gap in one of these costs a record none of its turbulent fluxes.
_OPTIONAL = ("rain", "phase_speed", "peak_period", "wave_height")


def _at_ten_metres(fluxes: Fluxes, closure: str, z: Any) -> dict[str, np.ndarray]:
    """NaN where the profile misses the measured wind, as it does where a scheme limits zeta."""
    heights = np.stack([np.broadcast_to(each, fluxes.ustar.shape) for each in (10.0, z)])
    level = fluxes.at_height(closure, z=heights)
    wind, theta, q, neutral = (
        np.asarray(getattr(level, k)) for k in ("wind", "theta", "q", "neutral_wind")
    )
    sound = np.isclose(wind[1], fluxes.wind, rtol=0.01, atol=0.01)
    columns = {
        "wind_10m": wind[0],
        "temperature_10m": theta[0] - 10 * DRY_LAPSE_RATE,
        "q_10m": q[0],
    }
    columns = {name: np.where(sound, values, np.nan) for name, values in columns.items()}
    return columns | {"neutral_wind_10m": neutral[0]}


def _solved(record: SeaRecord, order: np.ndarray) -> dict[str, Any]:
    """The columns for the records in this order."""
    scheme, warm = SCHEMES[record.scheme], {}
    given = {k: v[order] if np.ndim(v) == 1 else v for k, v in record.arguments.items()}
    rain = given.get("rain")
    if rain is not None:
        given["rain"] = np.nan_to_num(rain)
    if "day" in given:
        fluxes, layer, correction, partial = scan(**given)
        warm = {"warming": layer.warming, "warm_depth": layer.depth}
        warm |= {"warm_correction": correction, "warm_partial": partial}
    else:
        fluxes = scheme.solve(**given)
    columns = {name: x for name in _OUTPUTS if (x := getattr(fluxes, name)) is not None}
    if rain is not None:
        columns["rain_heat_flux"] = np.where(np.isnan(rain), np.nan, columns["rain_heat_flux"])
    return columns | warm | _at_ten_metres(fluxes, scheme.closure, given["z"])


def flux_table(record: SeaRecord) -> pd.DataFrame:
    """A row for each of the file's, in its order. The warm layer runs in the order of time."""
    count, day = len(record.keys), record.inputs.get("day")
    order = np.argsort(day.values, kind="stable") if day else np.arange(count)
    columns = {name: np.broadcast_to(x, count) for name, x in _solved(record, order).items()}
    table = pd.DataFrame(columns, index=order).sort_index()
    table["status"] = table["status"].map({int(code): code.name for code in Status})
    keys = record.keys
    if record.time is not None:
        keys = pd.DataFrame({"time": record.time})
        if zone := zone_text(record.utc_offset):
            form = "%Y-%m-%d %H:%M:%S" + ".%f" * bool(keys["time"].dt.microsecond.any())
            keys["time"] = keys["time"].dt.strftime(form) + zone
    return pd.concat([keys, table], axis=1)


def review(record: SeaRecord, table: pd.DataFrame) -> list[str]:
    """Warnings about the records; an error if none has fluxes."""
    missing, invalid = (table["status"].to_numpy() == name for name in ("MISSING", "INVALID"))
    gaps = {
        each.source: int((np.isnan(each.values) & missing).sum())
        for role, each in record.inputs.items()
        if role not in _OPTIONAL
    }
    lacking = [
        f"{name} ({gaps[name]})" for name in sorted(gaps, key=lambda n: -gaps[n]) if gaps[name]
    ]
    warnings = [f"the MISSING records lack {', '.join(lacking)}"] * bool(missing.any())
    if invalid.any():
        warnings.append(f"for the INVALID records, check {_suspects(record, invalid)}")
    if (missing | invalid).all():
        raise InputError(f"no record has fluxes, so nothing was written; {'; '.join(warnings)}")
    return warnings


def _suspects(record: SeaRecord, invalid: np.ndarray) -> str:
    """The inputs that the schemes are likeliest to have refused."""
    given = {
        k: np.broadcast_to(v, invalid.shape)
        for k, v in record.arguments.items()
        if np.ndim(v) or k[0] == "z"
    }
    humidity = next(
        r for r in ("relative_humidity", "dew_point", "q", "mixing_ratio") if r in record.inputs
    )
    tests = {
        "sea_temperature": (given.get("sea_temperature", np.nan) < 272.2, "may be frozen"),
        humidity: (given.get("relative_humidity", np.nan) > 1.05, "is past saturation"),
        **{z: (given[z] < 0.1, "is too low") for z in ("z", "z_theta", "z_q")},
    }
    sources = record.inputs | {
        "sea_temperature": record.inputs.get("sea_temperature")
        or record.inputs["surface_temperature"]
    }
    found = [
        f"{sources[role].source}, which {what}"
        for role, (bad, what) in tests.items()
        if np.any(bad & invalid)
    ]
    return "; ".join(found) or "the units above and the heights"
