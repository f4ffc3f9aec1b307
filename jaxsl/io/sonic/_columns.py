"""What raw sonic files are read for: u, v, w and a fast temperature, without their bad samples."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._column import BY_OWN_NAME, BY_USER, Column, in_use, raise_problems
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
_WARMTH = re.compile(r"(?i)^t|temp|theta|sound|sos|^c(?![a-z\d])")
_GAMMA_R = 403.0  # In dry air the square of the speed of sound is this many m2/s2 for each K.


def _is_a_clock(column: Column, table: FileTable) -> bool:
    """The name t_s may stand for seconds as well as for a sonic's temperature."""
    series = table.frame[column.name]
    return bool(ELAPSED.fullmatch(column.name)) and series.is_monotonic_increasing


def _rank(column: Column, variables: tuple[str, ...]) -> tuple:
    """The user's choice comes first, then the better variable, and then the plainer name."""
    name = column.parsed
    return (
        column.evidence != BY_USER,
        variables.index(column.variable),
        column.evidence,
        bool(name.unknown),
        bool(name.digits or name.numbers),
        name.stem[-1:] in ("x", "y", "z") and len(name.stem) != 2,
    )


def _choose(columns: list[Column], table: FileTable, _: SiteKeys) -> None:
    for column in columns:
        own = column.parsed.variable == "sonic_temperature"
        if own and column.ignored == SONIC_VETO:
            column.variable, column.ignored = "sonic_temperature", ""
        if _is_a_clock(column, table):
            column.ignore("it counts seconds")
    for variables in _CHANNELS.values():
        ranks = {column: _rank(column, variables) for column in in_use(columns, *variables)}
        best = min(ranks, key=ranks.__getitem__, default=None)
        for column, rank in ranks.items():
            if best and rank > ranks[best]:
                column.ignored = f"{best.name} is the likelier one"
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
    if channel == "temperature":
        _refuse_slow(found, column)
    return column


def _livelier(found: Survey, column: Column) -> list[str]:
    """The unused columns that may be a sonic's temperature, and vary far more than this one."""
    table, names = found.table, []
    for other in found.columns:
        if (
            other.ignored
            and _WARMTH.search(other.name)
            and table.frame[other.name].dtype.kind == "f"
        ):
            own, values = (
                pd.Series(x[:100_000]) for x in (column.values, table.numbers(other.name))
            )
            near = any(abs(values.median() - own.median() - step) < 15 for step in (0, 273, -273))
            if (near or 290 < values.median() < 370) and values.diff().std() > 3 * own.diff().std():
                names.append(other.name)
    return names


def _refuse_slow(found: Survey, column: Column) -> None:
    """A slow thermometer would lose the heat flux. The user may still insist on one."""
    in_doubt = column.variable == "air_temperature" and not column.named
    rivals = _livelier(found, column) if in_doubt else []
    if rivals or is_slow(column.values):
        cause = f"{column.name} changes as a slow thermometer does, and would lose the heat flux"
        if in_doubt:
            hint = f", perhaps {listing(rivals)}," * bool(rivals)
            raise InputError(
                f"{found.table.source}: {cause}; name the sonic's own{hint} with `columns=`"
            )
        found.table.notes.append(f"check: {cause}")
    elif in_doubt and column.evidence > BY_OWN_NAME:
        found.table.notes.append(f"check: {column.name} is assumed to be as fast as the sonic")


def read_channels(found: Survey) -> tuple[np.ndarray, list[str], str]:
    """Samples shaped (4, rows) in m/s and K, NaN where flagged; their columns; a description."""
    columns = [_channel(found, channel) for channel in _CHANNELS]
    samples = np.stack([in_si(c.values, c.variable, c.unit) for c in columns])
    labels = [
        c.name + f" ({'assumed ' * ('unit' in c.assumed)}{c.unit})" * (f"({c.unit})" not in c.name)
        for c in columns
    ]
    if columns[3].variable == "speed_of_sound":
        samples[3] = samples[3] ** 2 / _GAMMA_R
        labels[3] += ", as the speed of sound"
    if (zeros := np.logical_and.reduce([c.values == 0 for c in columns])).any():
        found.table.notes.append(f"samples of four zeros, left out: {zeros.sum()}")
    samples[:, diagnosed(found, columns) | zeros] = np.nan
    names = [column.name for column in columns]
    return samples, names, f"u, v, w and temperature from {', '.join(labels)}"
