"""Tell which kind of file `jaxsl inspect` is given, and read it as that kind's command would."""

import contextlib
import dataclasses
from pathlib import Path

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._column import BY_OWN_NAME, in_use
from jaxsl.io.meanings._survey import Survey, describe
from jaxsl.io.sea import _read as sea
from jaxsl.io.sonic import _columns as sonic
from jaxsl.io.tables._bytes import NETCDF, first_bytes
from jaxsl.io.tables._netcdf import is_gridded
from jaxsl.io.tables._open import open_table
from jaxsl.io.tables._site import SiteKeys
from jaxsl.io.towers import _read as towers


@dataclasses.dataclass
class Reading:
    """What is understood of some tables, what stops them, and what else their reader says."""

    site: SiteKeys
    surveys: list[Survey] = dataclasses.field(default_factory=list)
    unread: list[InputError] = dataclasses.field(default_factory=list)
    refusal: InputError | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    records: int = 0
    summary: str = ""


def is_grid(path: Path) -> bool:
    """Whether a file is NetCDF on a horizontal grid. Its reader reports any fault."""
    with contextlib.suppress(InputError, ImportError, OSError):
        return first_bytes(path).startswith(NETCDF) and is_gridded(path)
    return False


def _survey(path: Path, name: str, site: SiteKeys) -> Survey:
    if site.kind in (None, "tower"):
        return towers.survey(path, name, site)
    own = site.for_file(name)
    return (sea if site.kind == "sea" else sonic).survey(open_table(path, name, own), own)


def _conclude(reading: Reading, verbose: bool) -> None:
    if reading.site.kind in (None, "tower"):
        profiles = towers.profiles_of(reading.surveys, reading.site, verbose)
        reading.notes = list(profiles.notes[len(describe(reading.surveys, verbose)) :])
        reading.records, reading.summary = len(profiles), repr(profiles)
        return
    for found in reading.surveys:
        if reading.site.kind == "sonic":
            notes = [sonic.read_channels(found)[2]]
        else:
            record = sea.record_of(found, "coare36", {}, None, warm_layer=False)
            notes = record.notes[len(found.table.notes) :] + [
                f"{role} is assumed to be {each.source} {each.units}"
                for role, each in record.inputs.items()
                if each.how in ("assumed", "assumed: none found")
            ]
        reading.notes += [note for note in notes if note not in reading.notes]
    reading.records = sum(found.rows for found in reading.surveys)
    reading.summary = f"ready for jaxsl {'sea' if reading.site.kind == 'sea' else 'spectra'}"


def _read(files: list[Path], site: SiteKeys, verbose: bool) -> Reading:
    reading = Reading(site)
    for path, name in towers.named_sources(files):
        try:
            reading.surveys.append(_survey(path, name, site))
        except InputError as error:
            reading.unread.append(error)
    try:
        reading.refusal = reading.unread[0] if reading.unread else None
        if not reading.refusal:
            _conclude(reading, verbose)
    except InputError as error:
        reading.refusal = error
    return reading


def _is_of_its_kind(found: Survey) -> bool:
    used = {column.variable: column for column in in_use(found.columns)}
    if found.site.kind == "sonic":
        times = found.timing.times
        fast = times is None or len(times) < 2 or abs(times[1] - times[0]).astype(int) <= 10**9
        return fast and used.keys() >= {"wind_u", "wind_v", "wind_w"}
    water = used.get("sea_temperature") or used.get("surface_temperature")
    if not water or not used.keys() & {"wind_speed", "wind_u"}:
        return False
    # On land, Ts is the soil's temperature, and a surface may have a skin too.
    vague = water.evidence == BY_OWN_NAME and water.parsed.stem == "ts"
    on_land = water.variable != "sea_temperature" and "sst" not in water.name.lower()
    return not (vague or on_land) or bool(used.keys() & {"latitude", "height"})


def read_any(files: list[Path], site: SiteKeys, verbose: bool) -> Reading:
    """Read tables as the site file's kind, or their format's, or else the first that fits."""
    reading = _read(files, site, verbose)
    stated = reading.surveys[0].table.said.get("kind") if reading.surveys else None
    if stated and not site.kind and not site.columns:
        return _read(files, dataclasses.replace(site, kind=stated), verbose)
    if reading.refusal and not site.kind and (reading.surveys or "column" in str(reading.refusal)):
        for kind in ("sonic", "sea"):
            other = dataclasses.replace(site, kind=kind)
            with contextlib.suppress(InputError):
                if _is_of_its_kind(_survey(files[0], files[0].name, other)):
                    return _read(files, other, verbose)
    return reading
