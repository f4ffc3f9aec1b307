"""What raw sonic files are read for: u, v, w and a fast temperature, without their bad samples."""

import re
from collections.abc import Sequence

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._column import BY_USER, Column, in_use, raise_problems
from jaxsl.io.meanings._meaning import Kind, load_values
from jaxsl.io.meanings._sizes import in_si
from jaxsl.io.meanings._survey import Survey, judge
from jaxsl.io.sonic._faults import diagnosed, is_slow
from jaxsl.io.tables._lines import listing
from jaxsl.io.tables._names import SONIC_VETO, parse_among
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._times import column_named
from jaxsl.io.tables._vocabulary import SONIC_NAMES

ELAPSED = re.compile(r"(?i)(time|elapsed|seconds|secs?)[\W_]*(s|secs?|seconds)?\W*|t[\W_]+s[)\]]?")
# Each channel has its variables, the preferred first.
_CHANNELS = {
    "u": ("wind_u",),
    "v": ("wind_v",),
    "w": ("wind_w",),
    "temperature": ("sonic_temperature", "speed_of_sound", "air_temperature"),
}
_GAMMA_R = 403.0  # In dry air the square of the speed of sound is this many m2/s2 for each K.


def _is_a_clock(column: Column, table: FileTable) -> bool:
    """The name t_s may stand for seconds as well as for a sonic's temperature."""
    series = table.frame[column.name]
    return bool(ELAPSED.fullmatch(column.name)) and series.is_monotonic_increasing


def _choose(columns: list[Column], table: FileTable, _: SiteKeys) -> None:
    for column in columns:
        own = column.parsed.variable == "sonic_temperature"
        if own and column.ignored == SONIC_VETO:
            column.variable, column.ignored = "sonic_temperature", ""
        if _is_a_clock(column, table):
            column.ignore("it counts seconds")
    for variables in _CHANNELS.values():
        rivals = in_use(columns, *variables)
        ranks = [
            (
                c.evidence != BY_USER,
                variables.index(c.variable),
                c.evidence,
                bool(c.parsed.unknown),
                bool(c.parsed.digits or c.parsed.numbers),
                c.parsed.stem[-1:] in ("x", "y", "z") and len(c.parsed.stem) != 2,
            )
            for c in rivals
        ]
        best = [column for column, rank in zip(rivals, ranks, strict=True) if rank == min(ranks)]
        for column in rivals:
            if column not in best:
                column.ignored = f"{best[0].name} is the likelier one"
            else:
                load_values(column, table, patient=True)
    for column in in_use(columns, "sonic_temperature"):  # No air is as hot as 328 K.
        if not column.unit and (sample := column.sample()).size and 328 < np.median(sample) < 380:
            column.variable = "speed_of_sound"
            column.assumed.add("variable")


_VARIABLES = [variable for variables in _CHANNELS.values() for variable in variables]
SONIC = Kind("sonic", _VARIABLES, SONIC_NAMES, _choose, loose=True, strict=True)


def survey(table: FileTable, site: SiteKeys, names: Sequence[str] | None = None) -> Survey:
    """Judge the columns of a sonic's table. `names` are those of its four channels."""
    entries = []
    for name, (channel, variables) in zip(names or (), _CHANNELS.items(), strict=False):
        name = column_named(table, name, channel)
        parsed = parse_among(table.spelled.get(name, name), SONIC_NAMES, True)
        is_sound = channel == "temperature" and parsed and parsed.variable == "speed_of_sound"
        entries.append((name, {"variable": variables[bool(is_sound)]}))
    return judge(table, site.with_columns(entries), SONIC)


def _channel(found: Survey, channel: str) -> Column:
    best, source = in_use(found.columns, *_CHANNELS[channel]), found.table.source
    if len(best) != 1:
        cause = f"several columns could be {channel}" if best else f"no column looks like {channel}"
        names = listing([column.name for column in best or found.columns], 12)
        raise InputError(
            f"{source}: {cause} among {names}; name the sonic's four with `columns=`, in the order "
            "u, v, w, T"
        )
    (column,) = best
    raise_problems(source, best, ", or convert it")
    if channel == "temperature" and is_slow(column.values):
        cause = f"{column.name} changes as a slow thermometer does, and would lose the heat flux"
        if column.variable == "air_temperature" and not column.named:
            raise InputError(f"{source}: {cause}; name the sonic's own with `columns=`")
        found.table.notes.append(f"check: {cause}")
    return column


def read_channels(found: Survey) -> tuple[np.ndarray, str]:
    """Samples shaped (4, rows) in m/s and K, NaN where flagged, and what was understood."""
    columns = [_channel(found, channel) for channel in _CHANNELS]
    samples = np.stack([in_si(c.values, c.variable, c.unit) for c in columns])
    labels = [f"{c.name} ({'assumed ' * ('unit' in c.assumed)}{c.unit})" for c in columns]
    if columns[3].variable == "speed_of_sound":
        samples[3] = samples[3] ** 2 / _GAMMA_R
        labels[3] += ", as the speed of sound"
    samples[:, diagnosed(found)] = np.nan
    return samples, f"u, v, w and temperature from {', '.join(labels)}"
