"""The fluxes of a ship's or buoy's records as a table, and why some records have none."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl._core.status import Status
from jaxsl.io.sea._read import HUMIDITY, SeaRecord
from jaxsl.io.sea._schemes import SCHEMES
from jaxsl.io.tables._dates import zone_text
from jaxsl.io.tables._units import CURRENTS
from jaxsl.warm_layer import scan

_OUTPUTS = (
    *("status", "stress", "sensible_heat_flux", "latent_heat_flux", "rain_heat_flux"),
    *("ustar", "zeta", "theta_surface", "extrapolated"),
)
_AT_TEN_METRES = ("wind", "neutral_wind", "temperature", "q", "relative_humidity")
_SHORTEST = 1024
# A gap in one of these costs a record none of its turbulent fluxes.
_OPTIONAL = ("rain", "phase_speed", "peak_period", "wave_height", "wind_direction", *CURRENTS)


def _padded(record: SeaRecord) -> SeaRecord:
    """With its last row repeated up to one of a few lengths, which share compiled programs."""
    step = max(_SHORTEST, 2 ** (len(record.order).bit_length() - 3))
    order = np.pad(record.order, (0, -len(record.order) % step), "edge")
    return dataclasses.replace(record, order=order)


def _solved(record: SeaRecord) -> dict[str, Any]:
    scheme, given, warm = SCHEMES[record.scheme], record.arguments, {}
    if "day" in given:
        fluxes, layer, correction, partial = scan(**given)
        warm = {"warming": layer.warming, "warm_depth": layer.depth}
        warm |= {"warm_correction": correction, "warm_partial": partial}
    else:
        fluxes = scheme.solve(**given)
    columns = {name: x for name in _OUTPUTS if (x := getattr(fluxes, name)) is not None}
    columns |= warm
    for name in ("stress_u", "stress_v") if "u" in given else ():
        columns[name] = np.where(record.has_direction, getattr(fluxes, name), np.nan)
    level = fluxes.at_height(scheme.closure, z=10.0)
    return columns | {f"{name}_10m": getattr(level, name) for name in _AT_TEN_METRES}


def flux_table(record: SeaRecord) -> pd.DataFrame:
    """A row for each of the file's, in its order. The warm layer runs in the order of time."""
    count, order = len(record.order), record.order
    solved = _solved(_padded(record))
    columns = {name: np.resize(np.asarray(x), count) for name, x in solved.items()}
    table = pd.DataFrame(columns, index=order).sort_index()
    table["status"] = table["status"].map({int(code): code.name for code in Status})
    times = None if record.time is None else pd.Series(record.time, name="time")
    if times is not None and (zone := zone_text(record.utc_offset)):
        form = "%Y-%m-%d %H:%M:%S" + ".%f" * bool(times.dt.microsecond.any())
        times = times.dt.strftime(form) + zone
    return pd.concat([times, record.keys, table], axis=1)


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
        warnings.append(
            f"for the INVALID records, check {_suspects(record, invalid[record.order])}"
        )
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
    humidity = next(role for role in HUMIDITY.roles if role in record.inputs)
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
