"""Choose among columns that compete for one meaning, and judge names that have two."""

import collections

import numpy as np

from jaxsl.io.meanings._column import NO_HEIGHT, UNKNOWN_WORD, Column, in_use
from jaxsl.io.meanings._sizes import could_be_pressure
from jaxsl.io.tables._table import FileTable
from jaxsl.io.tables._units import HUMIDITIES, MEANS, TEMPERATURES, WINDS
from jaxsl.io.tables._vocabulary import VAGUE

_FAMILIES = (WINDS, TEMPERATURES, HUMIDITIES)
# With an unknown word and no height, these stand for other things as often as for the wind.
_WEAK_WINDS = ("ff", "vv", "wg", "u", "v", "vel", "velocity", "speed", "vent")


def _has_data(column: Column) -> bool:
    return not np.isnan(column.values).all()


def _is_signed(sample: np.ndarray, margin: float, share: float) -> bool:
    """Whether many values are negative, beyond a sensor's offset and short of a missing code."""
    negative = sample[(sample < -margin) & (sample > -50)]
    return len(negative) > share * len(sample) and len(np.unique(negative)) >= min(2, len(sample))


def require_known_words(columns: list[Column]) -> None:
    """Leave out a column unless each unknown word in its name is accounted for.

    A word names the mast if every wind column has it. It names a mast or an instrument if other
    variables have it too, or if the rest of the name leaves no doubt. Such a column is used only
    where it has no plainer rival, and is then shown as assumed.
    """
    winds = in_use(columns, *WINDS)
    mast = set.intersection(*(set(c.parsed.unknown) for c in winds)) if winds else set()
    if not any(c.parsed.digits or c.parsed.stem not in _WEAK_WINDS for c in winds):
        mast = set()
    uses = {(word, column.variable) for column in in_use(columns) for word in column.parsed.unknown}
    shared = collections.Counter(word for word, _ in uses)
    singles = [(v,) for v in dict.fromkeys(c.variable for c in columns) if v not in MEANS]
    for family in (*_FAMILIES, *singles):
        own = in_use(columns, *family)
        unsure = [column for column in own if set(column.parsed.unknown) - mast]
        rivals = [c.parsed for c in own if c not in unsure]
        lengths = [c.parsed for c in unsure if c.parsed.digits.replace(".", "", 1).isdigit()]
        aloft = any(float(name.digits) * name.metres > 1 for name in lengths)
        for column in unsure:
            name = column.parsed
            clear = name.stem not in VAGUE or all(shared[word] > 1 for word in name.unknown)
            alone = all(
                c.parsed.unknown == name.unknown for c in unsure if c.parsed.digits == name.digits
            )
            if family in _FAMILIES:
                used = clear and alone and aloft and not any(r.digits or r.numbers for r in rivals)
            else:
                used = family == ("pressure",) and not rivals and bool(column.unit or name.stem[2:])
            if used:
                column.assumed.add("variable")
            else:
                column.ignore(UNKNOWN_WORD)


def _lone_components(columns: list[Column]) -> None:
    """u with no v is a speed, unless its sign says otherwise, or a speed beside it does."""
    speeds = {c.place: c for c in in_use(columns, "wind_speed") if _has_data(c)}
    components = in_use(columns, "wind_u", "wind_v")
    for place in dict.fromkeys(column.place for column in components):
        here = [column for column in components if column.place == place]
        us, vs = ([c for c in here if c.variable == v] for v in ("wind_u", "wind_v"))
        if len(us) > len(vs) > 0:  # Among U, u and v, the capital is the speed.
            for column in [c for c in us if c.name[0].isupper() and not vs[0].name[0].isupper()]:
                column.variable, speeds[place] = "wind_speed", column
                us.remove(column)
                here.remove(column)
        for column in here:
            sample = column.sample()
            if us and vs and len(us) == len(vs):
                if place in speeds:
                    column.ignore("the speed is given too")
            elif place in speeds and not column.named:
                _friction_velocity_or_nothing(column, speeds[place])
            elif (us and vs) or _is_signed(sample, 0.3, 0.05):
                column.problem = (
                    "a component of the wind needs one partner at its height; set `variable` to "
                    "wind_u, wind_v, wind_speed or ignore"
                )
            else:
                column.variable = "wind_speed"


def _friction_velocity_or_nothing(column: Column, speed: Column) -> None:
    """Some tools write u*1 as u_1 or u.1. Such a column is a steady few per cent of the wind."""
    both = np.isfinite(column.values) & (speed.values > 0)
    ratio = column.values[both] / speed.values[both]
    numbered = column.variable == "wind_u" and column.name[1:2] in ("_", ".", " ")
    if numbered and ratio.size and np.mean((ratio > 0) & (ratio < 0.25)) > 0.9:
        column.variable = "ustar"
        column.assumed.add("variable")
    else:
        column.ignore("the speed is given too")


def _second_meanings(columns: list[Column], table: FileTable) -> None:
    """Leave out columns whose values or neighbours show that their name means something else."""
    names = {name.lower() for name in table.frame.columns}
    for column in in_use(columns):
        stem, sample = column.parsed.stem, column.sample()
        lower = column.name.lower()
        if stem == "tc" and "tc" in lower and lower.replace("tc", "w", 1) in names:
            column.ignore("a sonic temperature is virtual and offset")
        if stem in ("vv", "tt") and {lower.replace(stem, s, 1) for s in ("uu", "ww")} & names:
            column.ignore("not a mean")
        if sample.size and np.median(sample) > column.said.get("median_below", np.inf):
            column.ignore("too large for a speed, so perhaps a direction")
        if (
            column.variable == "pressure"
            and column.assumed >= {"variable"}
            and not could_be_pressure(column)
        ):
            column.ignore(UNKNOWN_WORD)
        if stem == "h2o" and any(c.parsed.stem != stem for c in in_use(columns, *HUMIDITIES)):
            column.ignore("a gas analyser drifts, and there are hygrometers")
        if column.variable == "wind_speed" and _is_signed(sample, 0.05, 0.25):
            column.ignore("often negative, so not a speed")
        never_downward = sample.size > 20 and sample.min() >= 0 and sample.max() <= 110
        if stem in ("h", "hs", "qh") and not column.unit and never_downward:
            column.ignore("never negative, so perhaps a height or a humidity and not a heat flux")
        if stem in ("uw", "vw") and not column.unit and sample.size and np.median(sample) > 0.5:
            column.ignore("too large for a stress")
        if stem == "theta" and not column.unit and sample.size:
            low, high = np.percentile(sample, [5, 95])
            if high - low > 100 and low >= 0:
                column.ignore("varies like a direction")


def _without_heights(columns: list[Column]) -> None:
    """A profile without heights cannot be read; a stray sensor without one is left out."""
    for family in _FAMILIES:
        own = in_use(columns, *family)
        lost = [column for column in own if column.height is None]
        places = {column.place for column in lost}
        needed = family is not HUMIDITIES and len(lost) == len(own)
        needed = needed and (len(places) > 1 or family is WINDS)
        for column in lost:
            if column.named or (column.doubt and column.parsed.digits) or needed:
                because = f" ({column.doubt})" if column.doubt else ""
                column.problem = f"the height is unknown{because}; set `height`"
            else:
                column.ignore(NO_HEIGHT)


def _best_at_each_place(columns: list[Column], order: tuple[str, ...], reason: str) -> None:
    own = in_use(columns, *order)
    ranks = {id(column): (order.index(column.variable), column.rank) for column in own}
    best: dict[object, tuple[int, int]] = {}
    for column in filter(_has_data, own):
        best[column.place] = min(ranks[id(column)], best.get(column.place, ranks[id(column)]))
    for column in own:
        if ranks[id(column)] > best.get(column.place, ranks[id(column)]):
            column.ignore(reason)


def _perhaps_buried(columns: list[Column], table: FileTable) -> None:
    """T_5cm, far under the lowest anemometer, is as likely to give a depth."""
    lowest = [c.height for c in in_use(columns, *WINDS) if isinstance(c.height, float | int)]
    for column in in_use(columns, "air_temperature"):
        z = column.height
        vague = column.parsed.stem in VAGUE and "air" not in column.name.lower()
        stated = column.named or column.name in table.parents
        if (
            vague
            and not stated
            and isinstance(z, float)
            and z < min(0.5, min(lowest, default=0) / 4)
        ):
            column.problem = (
                "so far under the wind, it may be in the air or in the soil; set `variable` to "
                "air_temperature or ignore"
            )


def choose(columns: list[Column], table: FileTable) -> None:
    """Leave one account of each measurement. Two sensors at one height are both kept."""
    _second_meanings(columns, table)
    _lone_components(columns)
    for order in (
        ("wind_speed",),
        ("air_temperature",),
        HUMIDITIES,
        ("sensible_heat_flux", "buoyancy_flux"),
        ("latent_heat_flux", "moisture_flux"),
        ("ustar",),
    ):
        _best_at_each_place(columns, order, "another column gives it more directly")
    _without_heights(columns)
    _perhaps_buried(columns, table)
    # A file's own potential temperature may be referred to 1000 hPa, so the two are never mixed.
    levels = [{c.place for c in in_use(columns, kind) if _has_data(c)} for kind in TEMPERATURES]
    if all(levels):
        for column in in_use(columns, TEMPERATURES[len(levels[0]) >= len(levels[1])]):
            column.ignore("air and potential temperatures are not mixed")
    friction = {column.place for column in in_use(columns, "ustar")}
    along = {column.place for column in in_use(columns, "uw")}
    for column in in_use(columns, "uw", "vw"):
        if column.place in friction or column.place not in along:
            column.ignored = "ustar is given too" if column.place in friction else "uw is not given"
