"""Settle each column's unit: the stated one if its values allow, else the only one they allow."""

import numpy as np

from jaxsl.io.meanings._column import Column, in_use
from jaxsl.io.meanings._humidity import specific_humidity
from jaxsl.io.tables._units import CURRENTS, HUMIDITIES, LIMITS, MEANS, TEMPERATURES, UNITS, WINDS
from jaxsl.io.tables._vocabulary import KINEMATIC
from jaxsl.physics.constants import STANDARD_PRESSURE

_THERMOMETERS: tuple[str, ...] = (*TEMPERATURES, "dew_point", "surface_temperature")
_THERMOMETERS += ("sea_temperature", "sonic_temperature")
_RARE = ("inHg", "mmHg", "mol/mol")  # These are never guessed for a humidity.
_HEAT_FLUXES = ("sensible_heat_flux", "buoyancy_flux")
_COMPONENTS = ("wind_u", "wind_v", "wind_w")
# A surface value with no unit takes that of the air's values, and a component that of the others.
_LIKE: dict[str, tuple[str, ...]]
_LIKE = {"surface_temperature": TEMPERATURES, "surface_humidity": HUMIDITIES[:2]}
_LIKE |= dict.fromkeys(_COMPONENTS, _COMPONENTS) | dict.fromkeys(CURRENTS[:2], CURRENTS[:2])
# Where a median can lie, in SI units. Outside, the unit is wrong.
_POSSIBLE = {name: LIMITS[name] for name in ("shortwave", "longwave", "sea_level_pressure")} | {
    **dict.fromkeys(_THERMOMETERS, (175.0, 345.0)),
    "speed_of_sound": (265.0, 380.0),
    "wind_speed": (-1.0, 75.0),
    "pressure": (4e4, 1.1e5),
    "ustar": (-1.0, 5.0),
    "wind_direction": (-180.0, 360.0),
    "specific_humidity": (0.0, 0.05),
    "surface_humidity": (0.0, 0.1),
    "mixing_ratio": (0.0, 0.05),
    "vapour_pressure": (0.0, 8e3),
    "vapour_density": (0.0, 0.06),
    "relative_humidity": (0.0115, 1.15),
    "sigma_w": (0.0, 5.0),
    "sigma_theta": (0.0, 5.0),
    "co2": (150.0, 4e4),  # This spans mole fractions in umol/mol and densities in umol/m3.
}


def in_si(values: np.ndarray, variable: str, unit: str) -> np.ndarray:
    """Values of a variable in one of its units, converted."""
    scale, _, offset, squared = UNITS[variable][unit]
    if squared:
        return np.sqrt(np.where(values >= 0, values, np.nan))
    return values if (scale, offset) == (1, 0) else values * scale + offset


def _typical(columns: list[Column]) -> np.ndarray | None:
    """The 5th, 50th and 95th percentiles of the middle column, so one of garbage is outvoted."""
    each = [np.percentile(s, [5, 50, 95]) for column in columns if (s := column.sample()).size]
    alive = [row for row in each if row[0] < row[2]] or each
    return np.sort(alive, axis=0)[(len(alive) - 1) // 2] if alive else None


def _is_possible(variable: str, unit: str, typical: np.ndarray) -> bool:
    low, high = _POSSIBLE.get(variable, (-np.inf, np.inf))
    return bool(low <= in_si(typical, variable, unit)[1] <= high)


def could_be_pressure(column: Column) -> bool:
    """Whether a column's values are those of a barometer, in its unit or else in any."""
    typical, units = _typical([column]), [column.unit] if column.unit else UNITS["pressure"]
    return typical is not None and any(_is_possible("pressure", unit, typical) for unit in units)


def _humidity_unit(variable: str, typical: np.ndarray, temperature: float | None) -> str | None:
    """The one unit in which the air is neither supersaturated nor drier than any desert."""
    if variable == "relative_humidity":
        return "%" if typical[2] > 1.2 else "fraction"
    air = np.array(temperature or 288.0)
    saturated = specific_humidity("dew_point", air, air, STANDARD_PRESSURE)
    fitting = []
    for unit in [unit for unit in UNITS[variable] if unit not in _RARE]:
        possible = _is_possible(variable, unit, typical)
        middle = in_si(typical, variable, unit)[1]
        q = specific_humidity(variable, middle, air, STANDARD_PRESSURE)
        driest = 0.13 if variable == "vapour_pressure" else 0.01
        if possible and driest < q / saturated < (1.3 if temperature or driest > 0.1 else 5):
            fitting.append(unit)
    return fitting[0] if len(fitting) == 1 else None


def _guess(column: Column, typical: np.ndarray, temperature: float | None) -> str | None:
    variable, (low, middle, high) = column.variable, typical
    largest = max(abs(low), abs(high))
    if variable in _THERMOMETERS:
        if middle > 150:
            return "K" if low > 175 and high < 345 else None
        if variable == "sonic_temperature" and high < 65:  # None of them reports Fahrenheit.
            return "degC"
        if middle <= 38 and high <= (75 if variable == "surface_temperature" else 48):
            return "degC"
        return "degF" if middle > 52 and high < 130 else None
    if variable in WINDS:
        return "m/s" if abs(middle) <= 25 and (variable == WINDS[0] or largest < 75) else None
    if variable in CURRENTS[:3]:  # As many files give them in cm/s.
        return "m/s" if largest < 3 else None
    if variable in HUMIDITIES:
        return _humidity_unit(variable, typical, temperature)
    if variable == "surface_humidity":
        return "g/kg" if middle > 0.1 else None
    if variable in _HEAT_FLUXES:
        if column.parsed.stem in KINEMATIC:
            return "K m/s" if largest < 2 else None
        return "W/m2" if largest > 1 else None
    if variable in ("pressure", "sea_level_pressure"):
        units = ("hPa", "kPa", "Pa", "inHg")
        return next((unit for unit in units if _is_possible(variable, unit, typical)), None)
    if variable in ("co2", "co2_flux"):  # In mg/m3 the air holds about 700.
        return "umol/mol" if variable == "co2" and 300 < middle < 550 else None
    if variable == "moisture_flux":
        return "kg/kg m/s" if largest < 5e-4 else None
    first = next(iter(UNITS[variable]))
    too_tall = high > {"height": 350, "snow_depth": 3}.get(variable, np.inf)
    return first if _is_possible(variable, first, typical) and not too_tall else None


def _settle(family: list[Column], stated: set[str], temperature: float | None) -> None:
    """Columns of one variable that state one unit, or none."""
    first, typical = family[0], _typical(family)
    variable, unit = first.variable, first.unit
    if typical is not None and unit and _is_possible(variable, unit, typical):
        return
    if typical is None:
        kinematic = first.parsed.stem in KINEMATIC and variable in _HEAT_FLUXES
        guess: str | None = unit or ("K m/s" if kinematic else next(iter(UNITS[variable])))
    elif len(stated) == 1 and _is_possible(variable, min(stated), typical):
        guess = min(stated)
    else:
        guess = None if unit else _guess(first, typical, temperature)
    for column in family:
        if guess:
            column.assumed |= set() if column.unit else {"unit"}
            column.unit, column.unit_is_arbitrary = guess, typical is None and not unit
            continue
        assert typical is not None
        size = f"values near {typical[1]:.4g}"
        cause = f"{size} cannot be in {unit}" if unit else f"the unit of {size} is ambiguous"
        flux_in_doubt = variable in _HEAT_FLUXES and typical[0] < 0
        if column.sure or variable in (*MEANS, "height") or flux_in_doubt:
            column.problem = f"{cause}; set `unit` to one of {', '.join(UNITS[variable])}"
        else:
            column.ignored = f"as {variable}, {cause}"


def settle_units(columns: list[Column]) -> None:
    """Give every column a unit, or a problem. Temperatures go first, to judge humidities by."""
    temperature = None
    for variable in UNITS:
        own = [column for column in in_use(columns, variable) if not column.problem]
        families: dict[tuple, list[Column]] = {}
        for column in own:
            unlabelled = variable in _THERMOMETERS and not column.unit
            sample = column.sample() if unlabelled else np.empty(0)
            kelvin = bool(len(sample)) and 175 < np.median(sample) < 345
            key = (column.unit, kelvin, column.parsed.stem in KINEMATIC)
            families.setdefault(key, []).append(column)
        stated = {column.unit for column in own if column.unit and variable not in _HEAT_FLUXES}
        stated -= {unit for unit in stated if UNITS[variable][unit].squared}
        if like := _LIKE.get(variable):
            stated = stated or {column.unit for column in in_use(columns, *like) if column.unit}
        for family in families.values():
            _settle(family, stated, temperature)
            typical = _typical(family) if variable in TEMPERATURES else None
            if typical is not None and not family[0].problem:
                temperature = float(in_si(typical, variable, family[0].unit)[1])
