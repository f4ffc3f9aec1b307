"""One table as records and sensors, in SI units."""

import dataclasses

import numpy as np
import pandas as pd

from jaxsl.io.meanings._column import Column, in_use
from jaxsl.io.meanings._sizes import in_si
from jaxsl.io.tables._lines import listing
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import Timing
from jaxsl.io.tables._units import EXTRAS, MEANS


@dataclasses.dataclass(eq=False)
class Channel:
    """A series in SI units. Its height in m is one number, one for each record, or NaN.

    Attributes:
        per: what a flux is divided by to be kinematic: heat, latent heat, density or moles.
            A density of carbon dioxide is divided by moles too.
        reference_pressure: that of a potential temperature in hPa, or 0 for the ground's.
    """

    name: str
    variable: str
    values: np.ndarray
    z: np.ndarray | float = np.nan
    per: str = ""
    reference_pressure: float = 0.0

    @property
    def typical_height(self) -> float:
        """The height, or the median of the heights."""
        known = np.atleast_1d(self.z)[np.isfinite(np.atleast_1d(self.z))]
        return float(np.median(known)) if known.size else np.nan

    def select(self, rows: np.ndarray) -> "Channel":
        """The same for some records."""
        z = self.z[rows] if isinstance(self.z, np.ndarray) else self.z
        return dataclasses.replace(self, values=self.values[rows], z=z)


@dataclasses.dataclass
class Recording:
    """Sensors on one list of records."""

    source: str
    timing: Timing
    sensors: list[Channel]
    notes: list[str]

    def of(self, *variables: str) -> list[Channel]:
        """The sensors of these variables, from the lowest up."""
        found = [sensor for sensor in self.sensors if sensor.variable in variables]
        return sorted(found, key=lambda s: (np.nan_to_num(s.typical_height), s.name.lower()))


def _heights(column: Column, heights: dict[str, np.ndarray]) -> np.ndarray | float:
    if isinstance(column.height, str):
        return heights[column.height]
    return np.nan if column.height is None else float(column.height)


def _magnitudes(columns: list[Column], sensors: dict[str, Channel]) -> None:
    """Replace components by the speed, and stresses by the friction velocity."""
    for along, across, result in (("wind_u", "wind_v", "wind_speed"), ("uw", "vw", "ustar")):
        partners = sorted(in_use(columns, across), key=lambda c: c.name.lower())
        for column in sorted(in_use(columns, along), key=lambda c: c.name.lower()):
            sensor = sensors[column.name]
            partner = next((other for other in partners if other.place == column.place), None)
            size = np.abs(sensor.values)
            if partner:
                partners.remove(partner)
                size = np.hypot(size, sensors.pop(partner.name).values)
                sensor.name = f"{column.name}+{partner.name}"
            sensor.variable, sensor.values = result, np.sqrt(size) if result == "ustar" else size


def sensors_of(table: FileTable, columns: list[Column]) -> list[Channel]:
    """The columns in use, converted. The columns give up their values."""
    heights = {c.name: in_si(c.values, "height", c.unit) for c in in_use(columns, "height")}
    sensors = {}
    for column in in_use(columns):
        if column.variable != "height":
            values = in_si(column.values, column.variable, column.unit)
            z = _heights(column, heights)
            if column.variable in MEANS and isinstance(z, np.ndarray):
                if (lost := ~(z > 0) & np.isfinite(values)).any():
                    table.notes.append(
                        f"{column.name}: values with no height above 0 left out: {lost.sum()}"
                    )
                values = np.where(lost, np.nan, values)
            watts = "latent heat" if column.variable == "latent_heat_flux" else "heat"
            per = {"W/m2": watts, "g/m2/s": "density"}.get(column.unit, "")
            if column.variable in EXTRAS and column.unit.endswith(("/m3", "/m2/s")):
                per = "moles"
            sensors[column.name] = Channel(
                column.name,
                column.variable,
                values,
                z,
                per,
                column.said.get("reference_pressure", 0),
            )
        column.values = np.empty(0)
    if in_use(columns, "uw"):
        table.notes.append("ustar is from the stresses as given, with no rotation")
    _magnitudes(columns, sensors)
    return list(sensors.values())


def without_copies(records: Recording, table: FileTable, site: SiteKeys) -> Recording:
    """Drop rows that repeat another's time and values. Keep and report other repeated times."""
    timing = records.timing
    when = timing.times if timing.times is not None else timing.counter
    if when is None or (when[1:] > when[:-1]).all():
        return records
    if timing.times is not None and (back := (when[1:] < when[:-1]).sum()):
        records.notes.append(f"rows earlier than the row above them, kept in that order: {back}")
    repeated = pd.Series(when).duplicated(keep=False).to_numpy() & pd.notna(when)
    rows = np.flatnonzero(repeated)
    telling = [s for s in records.sensors if s.variable not in EXTRAS] or records.sensors
    series = [np.asarray(timing.keys()), *(sensor.values for sensor in telling)]
    copies = pd.DataFrame({i: values[rows] for i, values in enumerate(series)}).duplicated()
    # Whole days or times of day recur without being repeats.
    dropped = rows[copies.to_numpy() & (timing.times is not None) & (not site.keep_repeats)]
    keep = np.ones(len(when), bool)
    keep[dropped] = False
    again = np.flatnonzero(keep)[pd.Series(when[keep]).duplicated().to_numpy() & repeated[keep]]
    place, numbers = ("row", np.arange(len(when)) + 1)
    if table.lines is not None:
        place, numbers = "line", table.lines
    if dropped.size:
        records.notes.append(
            f"repeated timestamps with the same values, left out as duplicates: {dropped.size} "
            f"({place} {listing(numbers[dropped].tolist())}); `keep_repeats` keeps them"
        )
    if again.size and timing.times is not None:
        records.notes.append(
            f"repeated timestamps, kept as separate records: {again.size} "
            f"({place} {listing(numbers[again].tolist())})"
        )
    if not dropped.size:
        return records
    sensors = [sensor.select(keep) for sensor in records.sensors]
    return Recording(records.source, timing.select(keep), sensors, records.notes)
