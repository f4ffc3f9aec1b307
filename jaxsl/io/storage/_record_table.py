"""One row for each record, as a table and as CSV."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsl._core.files import atomic_path
from jaxsl.inference._result import FitResult
from jaxsl.inference._retrieval import Retrieval
from jaxsl.observations._levels import sensor_keys
from jaxsl.observations._profiles import Profiles

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def _identity(obs: Profiles) -> pd.DataFrame:
    columns = {"label": obs.labels, "time": obs.time}
    given = {name: values for name, values in columns.items() if values is not None}
    return pd.DataFrame({"record": np.arange(1, len(obs) + 1), **given})


def flux_table(obs: Profiles, retrieval: Retrieval) -> pd.DataFrame:
    """The records' names, scales and fluxes, with heat fluxes also in W/m2."""
    table = retrieval.to_pandas()
    for name, flux, factor in zip(
        ("sensible", "latent"), ("wtheta", "wq"), obs.flux_factors(), strict=True
    ):
        if flux in table:
            table[f"{name}_heat_flux"] = factor * table[flux]
            table[f"{name}_heat_flux_stderr"] = factor * table[f"{flux}_stderr"]
    return pd.concat([_identity(obs), table], axis=1)


def fit_table(obs: Profiles, result: FitResult) -> pd.DataFrame:
    """Every record that a fit was given: its scales and residuals, or why it was left out."""
    used, reasons = result.observations, result.screening.reasons
    assert used is not None and reasons is not None and result.records and result.residuals
    table = flux_table(used, result.records).drop(columns=list(_identity(used)))
    residuals = {
        f"residual_{sensor}": column
        for name in used.sensors
        for sensor, column in zip(sensor_keys(used)[name], result.residuals[name].T, strict=True)
    }
    table = pd.concat([table, pd.DataFrame(residuals)], axis=1).set_axis(
        np.flatnonzero(reasons == "")
    )
    return _identity(obs).assign(left_out=reasons).join(table)


def sites_table(sites: Mapping[str, Profiles], result: FitResult) -> pd.DataFrame:
    """`fit_table` for each site in turn, under its name."""
    tables = {name: fit_table(obs, result.sites[name]) for name, obs in sites.items()}
    return pd.concat(tables, names=["site"]).reset_index("site")


def _as_text(cell: object) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_csv(table: pd.DataFrame, path: str | Path) -> None:
    """Write atomically. Text that a spreadsheet would run as a formula gets an apostrophe."""
    text = [name for name in table if table[name].dtype.kind not in "biufM"]
    table = table.assign(**{str(name): table[name].map(_as_text) for name in text})
    with atomic_path(path) as scratch:
        table.rename(columns=_as_text).to_csv(scratch, index=False, float_format="%.8g")
