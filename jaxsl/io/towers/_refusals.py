"""Say why sources hold no profile."""

from jaxsl._core.errors import InputError
from jaxsl.io.meanings._column import NO_HEIGHT
from jaxsl.io.meanings._survey import Survey
from jaxsl.io.tables._lines import listing
from jaxsl.io.tables._units import MEANS, TEMPERATURES, WINDS
from jaxsl.io.towers._assemble import one_level


def refuse_without_profile(surveys: list[Survey]) -> None:
    """One level is the true reason, even where its height is unknown too."""
    source = listing([each.table.source for each in surveys])
    columns = [column for each in surveys for column in each.columns]
    means = [c for c in columns if c.variable in MEANS and c.ignored in ("", NO_HEIGHT)]
    winds, temperatures = (
        [c for c in means if c.variable in kinds] for kinds in (WINDS, TEMPERATURES)
    )
    if not winds and any("EddyPro" in column.ignored for column in columns):
        raise InputError(
            f"{source} is EddyPro output: fluxes at one level only, and no profile; give it "
            "together with a file of profiles"
        )
    along = [c for c in columns if c.variable in WINDS and c.ignored.startswith("along ")]
    if not winds and along:
        raise InputError(
            f"{source}: {along[0].name} runs {along[0].ignored}; select one tower with xarray's "
            "`isel`, or add a coordinate of heights in m"
        )
    if not winds:
        raise InputError(
            f"{source}: no column of wind speed was recognised among "
            f"{listing([column.name for column in columns], 8)}; name them like WS_10m, or "
            "describe them in a site file (`jaxsl inspect FILE -o site.toml` starts one), with "
            "`names` if those are not the columns' names"
        )
    in_rows = any(isinstance(column.height, str) for column in winds)
    speeds = [column for column in winds if column.variable != "wind_v"]
    places = [
        {c.parsed.digits or c.place if c.height is None else c.height for c in kind}
        for kind in (speeds, temperatures)
    ]
    places[1] |= {0 for c in columns if c.variable == "surface_temperature" and not c.ignored}
    unplaced = {c.parsed.unknown or c.name for c in speeds if not c.place and not c.parsed.numbers}
    if not in_rows and max(map(len, places)) < 2 and len(unplaced) < 2 and len(surveys) == 1:
        raise InputError(one_level(source, [column.name for column in winds + temperatures]))
