"""Read tower files into Profiles.

Each source goes from bytes to a table, to the meanings of its columns and then to their units.
The sources are then joined on time and assembled, and the physics across columns is checked.
"""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._column import NO_HEIGHT, in_use, raise_problems
from jaxsl.io.meanings._needs import might_hold
from jaxsl.io.meanings._survey import Survey, describe, judge, unused_keys
from jaxsl.io.tables._open import open_table, source_name
from jaxsl.io.tables._site import SiteKeys, load_site
from jaxsl.io.tables._units import MEANS
from jaxsl.io.towers._assemble import assemble
from jaxsl.io.towers._checks import physical_checks
from jaxsl.io.towers._join import join
from jaxsl.io.towers._kind import TOWER
from jaxsl.io.towers._long import fold, is_long, widen
from jaxsl.io.towers._records import Channel, Recording, sensors_of, without_copies
from jaxsl.io.towers._refusals import refuse_without_profile
from jaxsl.observations._profiles import Profiles


def read_profiles(
    source: Any,
    *,
    site: str | os.PathLike | Mapping[str, Any] | None = None,
    verbose: bool = False,
    **options: Any,
) -> Profiles:
    """Read mean profiles, and any measured fluxes, from tower files as they are.

    Values come back in SI units, temperatures as potential temperature referred to the ground,
    and fluxes kinematic and positive upward. `notes` of the result says what was understood,
    assumed, ignored and repaired. One table keeps the order of its rows; several are joined on
    time. docs/files.md lists the formats, names and units.

    Args:
        source: a path (delimited text, packed or not; TOB1; xlsx; NetCDF), a DataFrame, an xarray
            Dataset, or a list of these.
        site: a TOML site file, or a mapping with its keys, for what the files do not say.
        verbose: describe each file and list every ignored column. By default, like files are
            described together.
        **options: any key of a site file, which overrides it: `columns`, `z0m`, `d`, `missing`,
            `date_order`, `period`, `keep_flagged`, `features` and the rest.

    Returns:
        Profiles with a record for each time and a sensor for each column that was used.

    Raises:
        InputError: naming the file, the column or line, and the cure.

    >>> import jaxsl, pandas as pd
    >>> table = pd.DataFrame({"WS_2m": [3.1], "top": [8.6], "T_2m": [17.0], "T_10m": [17.3]})
    >>> top = {"variable": "wind_speed", "height": 10, "unit": "knots"}
    >>> jaxsl.read_profiles(table, columns={"top": top})
    Profiles(1 record; wind at 2, 10 m; theta at 2, 10 m)
    """
    settings = load_site(site, options)
    surveys = [survey(each, name, settings) for each, name in named_sources(source)]
    return profiles_of(surveys, settings, verbose)


def named_sources(source: Any) -> list[tuple[Any, str]]:
    """A source, or each of a list, with its name."""
    several = isinstance(source, list | tuple) or hasattr(source, "__next__")
    if not (sources := list(source) if several else [source]):
        raise InputError("the list of files is empty; give at least one")
    return [(s, source_name(s, i if sources[1:] else None)) for i, s in enumerate(sources, 1)]


def survey(source: Any, name: str, site: SiteKeys) -> Survey:
    """Read one source and judge its columns. Nothing is refused yet, so that all can be shown."""
    site = site.for_file(name)
    table = open_table(source, name, site)
    widen(table)
    found = judge(table, site, TOWER)
    features = {feature.lower() for feature in site.features}
    spare = [c for c in found.columns if c.ignored and c.name.lower() in features]
    found.timing.said += [f"a feature from {column.name}" for column in spare]
    found.columns = [column for column in found.columns if column not in spare]
    return found


def _recording(each: Survey) -> Recording:
    """One source's sensors in SI units, with one record for each time."""
    table, columns = each.table, each.columns
    raise_problems(table.source, columns)
    wanted = {name.lower() for name in each.site.features}
    features = [
        Channel(n, "feature", table.numbers(n)) for n in table.frame.columns if n.lower() in wanted
    ]
    if not in_use(columns) and not features:
        raise InputError(
            f"{table.source}: no column can be used; `jaxsl inspect` shows why, and writes a site "
            "file in which to describe them"
        )
    long = is_long(table, columns)
    records = Recording(
        table.source, each.timing, sensors_of(table, columns) + features, table.notes
    )
    table.frame = table.frame.iloc[:0].copy()
    records = fold(records) if long else without_copies(records, table, each.site)
    return Recording(records.source, records.timing, records.sensors, [])


def profiles_of(surveys: list[Survey], site: SiteKeys, verbose: bool) -> Profiles:
    """Join the sources and convert them to Profiles, or refuse them."""
    unused = unused_keys(surveys, site)
    refuse_without_profile(surveys)
    if len(surveys) > 1:  # A file whose means have no heights is there for its fluxes.
        for column in (column for each in surveys for column in each.columns):
            stray = column.variable in MEANS and column.height is None and not column.place
            if stray and not column.doubt and not column.named:
                column.ignored, column.problem = column.ignored or NO_HEIGHT, ""
    files = [_recording(each) for each in surveys]
    records = join(files, site.period, verbose) if len(files) > 1 or site.period else files[0]
    records.notes += unused
    stated = [each.table.said["elevation"] for each in surveys if "elevation" in each.table.said]
    if site.elevation is None and stated:
        site = dataclasses.replace(site, elevation=float(stated[0]))
    profiles = assemble(records, site, describe(surveys, verbose))
    notes = [*profiles.notes, *physical_checks(profiles, site.elevation)]
    spare = {name: said for each in surveys for name, said in each.unused().items()}
    if any(n.startswith("pressure is assumed") for n in notes) and (
        barometers := might_hold("pressure", spare)
    ):
        notes.append(f"check the pressure: {barometers} may hold it; if so, set its `variable`")
    # Setting the field spares the copy of every array that `replace` would make.
    object.__setattr__(profiles, "notes", tuple(notes))
    return profiles
