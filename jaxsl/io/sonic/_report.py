"""Sonic statistics as tables and as a JSON document."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl._core.json_values import plain
from jaxsl._core.status import Status
from jaxsl.io.sonic._read import SonicRecord
from jaxsl.io.tables._dates import zone_text
from jaxsl.turbulence._statistics import SonicStatistics

FORMAT = 1
_COUNTS = ("n_missing", "n_spikes", "n_interpolated")
_AVERAGED = (
    *("ustar", "wtheta", "sigma_u", "sigma_v", "sigma_w", "sigma_theta", "wind", "theta"),
    *("inv_obukhov_length", "zeta", "dissipation", "theta_dissipation", "inertial_slope"),
    "isotropy",
)
_OTHERS = ("obukhov_length", "yaw", "pitch", "band_low", "band_high", "coverage")


def period_table(record: SonicRecord, result: SonicStatistics) -> pd.DataFrame:
    """One row for each averaging period."""
    start = record.start
    if start.dtype.kind == "M":
        start = np.char.add(np.datetime_as_string(start, "ms"), zone_text(record.utc_offset))
    covariance = np.asarray(result.covariance)
    return pd.DataFrame(
        {
            "start": start,
            "status": [Status(code).name for code in np.asarray(result.status)],
            **{name: np.asarray(getattr(result, name)) for name in _AVERAGED + _OTHERS + _COUNTS},
            "uw": covariance[:, 0, 2],
            "vw": covariance[:, 1, 2],
            **{
                f"{moment}_{channel}": np.asarray(getattr(result, moment))[:, index]
                for moment in ("skewness", "kurtosis")
                for index, channel in enumerate(record.channels)
            },
        }
    )


def review(record: SonicRecord, periods: pd.DataFrame, min_coverage: float) -> list[str]:
    """Warnings about the periods; an error if none is usable."""
    usable = periods[periods["status"] == "OK"]
    if usable.empty and (periods["status"] == "INVALID").any():
        raise InputError(
            "no sample is plausible (winds within 100 m/s, 150 to 400 K); check the columns' units"
        )
    if usable.empty:
        gaps = [np.isnan(values).sum() for values in record.channels.values()]
        worst = f"{record.columns[np.argmax(gaps)]} has most gaps; " * bool(np.ptp(gaps))
        raise InputError(
            f"no period is usable: the best has {periods['coverage'].max():.1%} of its samples and "
            f"needs {min_coverage:.0%}; {worst}shorten --period or lower --min-coverage"
        )
    kurtosis = usable.filter(like="kurtosis")
    counts = {
        "have too few good samples and no results (see --min-coverage)": len(periods) - len(usable),
        "resolve no inertial range, so have no dissipation rate (see --band)": (
            usable["dissipation"].isna().sum()
        ),
        "have a slope over 15 % from -5/3, so doubt their dissipation rate (see --band)": (
            ((usable["inertial_slope"] * 0.6 + 1).abs() > 0.15).sum()
        ),
        "have sigma_u above U/2, which strains Taylor's hypothesis and their dissipation rate": (
            (usable["sigma_u"] > usable["wind"] / 2).sum()
        ),
        "have a kurtosis above 8: intermittent turbulence, or faults too long to be spikes": (
            (kurtosis > 8).any(axis=1).sum()
        ),
        "have a channel that never changes; check the sonic and --columns": (
            kurtosis.isna().any(axis=1).sum()
        ),
        "needed a tilt of over 15 degrees; check the mounting and --columns": (
            (usable["pitch"].abs() > np.radians(15)).sum()
        ),
    }
    return [f"{count} of {len(periods)} periods {what}" for what, count in counts.items() if count]


def binned_columns(result: SonicStatistics) -> dict[str, np.ndarray]:
    """Frequencies, densities and dimensionless spectra, each shaped (periods, bins)."""
    columns = {name: getattr(result, name) for name in ("frequency", "bandwidth", "n")}
    for prefix, spectra in (("density", result.spectra), ("scaled", result.dimensionless_spectra)):
        columns |= {f"{prefix}_{name}": values for name, values in spectra._asdict().items()}
    return {name: np.asarray(values) for name, values in columns.items()}


def spectra_table(periods: pd.DataFrame, binned: dict[str, np.ndarray]) -> pd.DataFrame:
    """One row for each bin of each usable period."""
    usable = (periods["status"] == "OK").to_numpy()
    start = np.repeat(periods["start"].to_numpy()[usable], binned["n"].shape[1])
    return pd.DataFrame({"start": start} | {k: v[usable].ravel() for k, v in binned.items()})


def document(
    periods: pd.DataFrame, binned: dict[str, np.ndarray], settings: dict[str, Any]
) -> dict[str, Any]:
    """Means over the usable periods and total counts, then the settings and every period."""
    finite = periods[list(_AVERAGED)].replace([np.inf, -np.inf], np.nan)
    means = {name: float(mean) for name, mean in finite.mean().items()}
    rows = [
        row | {"spectra": {name: values[index] for name, values in binned.items()}}
        for index, row in enumerate(periods.to_dict("records"))
    ]
    inv_length = means["inv_obukhov_length"]
    return plain(
        {
            "format": FORMAT,
            **means,
            "obukhov_length": 1 / inv_length if inv_length else None,
            "n_periods": len(periods),
            "n_usable": int((periods["status"] == "OK").sum()),
            **{name: int(periods[name].sum()) for name in _COUNTS},
            **settings,
            "periods": rows,
        }
    )
