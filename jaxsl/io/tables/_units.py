"""The variables that a column can hold, their units, and how files spell those units."""

import math
import re
import unicodedata
from typing import NamedTuple

from jaxsl.io.tables._symbols import product
from jaxsl.physics.constants import ZERO_CELSIUS


class Unit(NamedTuple):
    """SI value = scale * value + offset. Spellings are in the form that `_plain` gives.

    A deviation in a `squared` unit is a variance. Carbon dioxide is counted in umol, and rain in
    mm/h. Spellings that `product` can take apart need not be listed.
    """

    scale: float
    spellings: str
    offset: float = 0.0
    squared: bool = False


_SPEED = {
    "m/s": Unit(1, "m/s ms-1 ms ms1 mps msec-1 metersecond-1"),
    "cm/s": Unit(0.01, "cm/s cms-1 cms cm/sec centimeter/second"),
    "knots": Unit(1852 / 3600, "knots knot kn kt kts knt"),
    "km/h": Unit(1 / 3.6, "km/h kmh-1 kmh kph kmph km/hr kmhr-1 km/hour kilometer/hour"),
    "mph": Unit(0.44704, "mph mi/h mi/hr miles/hour mile/hour miles/hr"),
    "ft/s": Unit(0.3048, "ft/s fts-1 fps feet/second ft/sec"),
}
_TEMPERATURE = {
    "degC": Unit(1, "degc c cel oc celsius celcius degcelsius centigrade gradc cdeg", ZERO_CELSIUS),
    "K": Unit(1, "k degk kelvin kelvins degkelvin"),
    "degF": Unit(5 / 9, "degf f of fahrenheit degfahrenheit", ZERO_CELSIUS - 32 * 5 / 9),
}
_PRESSURE = {
    "hPa": Unit(100, "hpa mb mbar mbars millibar millibars hectopascal hectopascals"),
    "kPa": Unit(1000, "kpa kilopascal kilopascals"),
    "Pa": Unit(1, "pa pascal pascals n/m2 nm-2"),
    "inHg": Unit(3386.389, "inhg"),
    "mmHg": Unit(133.3224, "mmhg torr"),
}
_MASS_RATIO = {
    "g/kg": Unit(1e-3, "g/kg gkg-1 gkg"),
    "kg/kg": Unit(1, "kg/kg kgkg-1 kgkg g/g 1"),
}
_WATTS = {"W/m2": Unit(1, "w/m2 wm-2 wm2 jm-2s-1 j/m2/s")}
_HEAT_FLUX = _WATTS | {
    "K m/s": Unit(1, "km/s kms-1 kms mk/s mks-1 m/sk ms-1k m/sdegc degcm/s cm/s degcms-1 mdegc/s")
}
_STRESS = {"m2/s2": Unit(1, "m2/s2 m2s-2 m/s2 m2s2")}
_LENGTH = {
    "m": Unit(1, "m meter meters magl"),
    "cm": Unit(0.01, "cm"),
    "mm": Unit(0.001, "mm"),
    "km": Unit(1000, "km"),
    "ft": Unit(0.3048, "ft feet foot"),
}
_FRACTION = {
    "%": Unit(0.01, "% percent pct perc %rh rh% percentage"),
    "fraction": Unit(1, "fraction frac 1 0-1 0/1 proportion"),
}
_NUMBER = {"1": Unit(1, "1")}
_DEGREES = "deg o decimaldeg decdeg"
_RAIN = {"mm/h": 1, "mm/min": 60, "mm/s": 3600, "mm/day": 1 / 24, "kg/m2/s": 3600}
_UMOL_PER_MG = 1000 / 44.01  # This is for carbon dioxide.
UNITS: dict[str, dict[str, Unit]] = {
    "wind_speed": _SPEED,
    "wind_u": _SPEED,
    "wind_v": _SPEED,
    "air_temperature": _TEMPERATURE,
    "potential_temperature": _TEMPERATURE,
    "specific_humidity": _MASS_RATIO,
    "mixing_ratio": _MASS_RATIO,
    "vapour_pressure": _PRESSURE,
    "dew_point": _TEMPERATURE,
    "relative_humidity": _FRACTION,
    "vapour_density": {"g/m3": Unit(1e-3, "g/m3 gm-3 gm3"), "kg/m3": Unit(1, "kg/m3 kgm-3")},
    "vapour_mole_fraction": {
        "mmol/mol": Unit(1e-3, "mmol/mol mmolmol-1 mmolmola-1 ppt"),
        "mol/mol": Unit(1, "mol/mol molmol-1 1"),
    },
    "surface_temperature": _TEMPERATURE,
    "surface_humidity": _MASS_RATIO,
    "ustar": _SPEED,
    "uw": _STRESS,
    "vw": _STRESS,
    "sensible_heat_flux": _HEAT_FLUX,
    "buoyancy_flux": _HEAT_FLUX,
    "latent_heat_flux": _WATTS,
    "moisture_flux": {
        "kg/kg m/s": Unit(1, "kg/kgm/s m/skg/kg kgkg-1ms-1"),
        "g/kg m/s": Unit(1e-3, "g/kgm/s m/sg/kg gkg-1ms-1"),
        "g/m2/s": Unit(1e-3, "g/m2/s gm-2s-1 m/sg/m3 g/m2s g/m3m/s"),
    },
    "sigma_w": _SPEED | {"m2/s2": _STRESS["m2/s2"]._replace(squared=True)},
    "sigma_theta": {name: unit._replace(offset=0.0) for name, unit in _TEMPERATURE.items()}
    | {"K2": Unit(1, "k2 degc2 c2 degk2", squared=True)},
    "co2": {
        "umol/mol": Unit(
            1, "umol/mol umolmol-1 umolmola-1 umolmold-1 umolco2mol-1 micromol/mol ppm ppmv"
        ),
        "mol/mol": Unit(1e6, "mol/mol molmol-1 1"),
        "mmol/m3": Unit(1000, "mmol/m3 mmolm-3"),
        "mg/m3": Unit(_UMOL_PER_MG, "mg/m3 mgm-3"),
        "g/m3": Unit(1000 * _UMOL_PER_MG, "g/m3 gm-3"),
    },
    "co2_flux": {
        "umol/m2/s": Unit(1, "umol/m2/s umol/m2s umolm-2s-1 umols-1m-2 umolco2m-2s-1"),
        "mol/m2/s": Unit(1e6, "mol/m2/s molm-2s-1"),
        "mg/m2/s": Unit(_UMOL_PER_MG, "mg/m2/s mg/m2s mgm-2s-1"),
        "umol/mol m/s": Unit(1, "umol/molm/s m/sumol/mol umolmol-1ms-1 ppmm/s m/sppm ppmms-1"),
    },
    "wind_direction": {
        "degrees": Unit(
            1, f"{_DEGREES} degfromnorth degn degtrue degt degazimuth degclockwisefromtruenorth"
        )
    },
    "pressure": _PRESSURE,
    "height": _LENGTH,
    "snow_depth": _LENGTH,
}
OF_TOWERS = tuple(UNITS)
CURRENTS = ("current_u", "current_v", "current_speed", "current_direction")
UNITS |= {
    **dict.fromkeys(("wind_w", "speed_of_sound", "phase_speed", *CURRENTS[:3]), _SPEED),
    "current_direction": UNITS["wind_direction"],
    **dict.fromkeys(("sonic_temperature", "sea_temperature"), _TEMPERATURE),
    **dict.fromkeys(("shortwave", "longwave", "downward_heat_flux"), _WATTS),
    **dict.fromkeys(("boundary_layer_height", "wave_height", "sea_depth"), _LENGTH),
    **dict.fromkeys(("z0m", "z0h", "d"), _LENGTH),
    **dict.fromkeys(("land_fraction", "sea_fraction", "ice_fraction"), _FRACTION),
    **dict.fromkeys(("log_z0h", "land_or_water"), _NUMBER),
    **dict.fromkeys(("albedo", "emissivity"), _FRACTION),
    **dict.fromkeys(("ground_temperature", "max_temperature"), _TEMPERATURE),
    "ground_conductance": {"W/m2/K": Unit(1, "w/m2k")},
    "heat_capacity": {"J/m2/K": Unit(1, "j/m2k")},
    "surface_resistance": {"s/m": Unit(1, "s/m")},
    "time_step": {"s": Unit(1, "s")},
    "sea_level_pressure": _PRESSURE,
    "latitude": {
        "degrees_north": Unit(1, f"{_DEGREES} degn degnorth deg-s/n"),
        "degrees_south": Unit(-1, "degs degsouth"),
    },
    "longitude": {
        "degrees_east": Unit(1, f"{_DEGREES} dege degeast deg-w/e"),
        "degrees_west": Unit(-1, "degw degwest"),
    },
    "salinity": {"psu": Unit(1, "psu pss pss78 pss-78 ppt g/kg gkg-1 1 1e-3 1e-03 0001 ‰")},
    "peak_period": {"s": Unit(1, "s sec second seconds")},
    "rain": {name: Unit(scale, name) for name, scale in _RAIN.items()},
}
WINDS = ("wind_speed", "wind_u", "wind_v")
TEMPERATURES = ("air_temperature", "potential_temperature")
# In order of preference: the first ones need the fewest other measurements.
HUMIDITIES = (
    "specific_humidity",
    "mixing_ratio",
    "vapour_pressure",
    "dew_point",
    "relative_humidity",
    "vapour_mole_fraction",
    "vapour_density",
)
MEANS = WINDS + TEMPERATURES + HUMIDITIES
SURFACE = ("surface_temperature", "surface_humidity")
EXTRAS = ("sigma_w", "sigma_theta", "co2", "co2_flux")

_SPELLED = {
    variable: {text: name for name, unit in units.items() for text in unit.spellings.split()}
    for variable, units in UNITS.items()
}
_OF_OTHER_THINGS = "v mv volt volts hz rad ohm ohms"
_KNOWN = set(_OF_OTHER_THINGS.split()).union(*_SPELLED.values()) - {"second", "seconds", "c2"}
_BLANK = {"", "-", "--", "#", "?", "na", "n/a", "nan", "none", "unitless", "arb", "unknown"}
_BLANK |= {"~", "numeric", "dimensionless", "%/100"}  # The last is written for per cent as well.


def _plain(text: str) -> str:
    text = re.sub("Â?[°º˚∞\ufffd]|¡(?=[CF])", "deg", text)  # Wrong code pages garble the sign.
    text = unicodedata.normalize("NFKC", text).lower().replace("°", "deg")
    text = re.sub("[−–]", "-", text)
    text = re.sub(r"[\s_]per[\s_]", "/", text).replace("metre", "meter").replace("μ", "u")
    text = re.sub(r"\+1|[\s\[\](){}^*._·⋅+$]", "", text)
    return re.sub(r"meters/", "meter/", re.sub(r"degrees?", "deg", text))


def unit_named(variable: str, text: str) -> str | None:
    """The unit of `variable` that `text` spells, if it spells one."""
    factor, unit = _resolved(variable, text) or (0, None)
    return unit if math.isclose(factor, 1) else None


def _resolved(variable: str, text: str) -> tuple[float, str] | None:
    if unit := _SPELLED[variable].get(_plain(text)):
        return 1.0, unit
    if (given := product(text)) is None:
        return None
    own = ((name, product(name)) for name, unit in UNITS[variable].items() if not unit.offset)
    alike = [(given[0] / each[0], name) for name, each in own if each and each[1] == given[1]]
    return next(((1.0, name) for x, name in alike if math.isclose(x, 1)), next(iter(alike), None))


def in_terms_of(variable: str, text: str) -> tuple[float, str] | None:
    """The unit that `text` spells, as a factor times one of the variable's units; None if none.

    >>> in_terms_of("rain", "mm/10min")
    (6.0, 'mm/h')
    """
    number, rest = _factored(text)
    found = _resolved(variable, text)
    if not found and (found := _resolved(variable, rest)):
        found = number * found[0], found[1]
    return found and (float(f"{found[0]:.12g}"), found[1])


def _factored(text: str) -> tuple[float, str]:
    """The number that a CF unit may start with, and the rest: 1e-3 is a thousandth of "1"."""
    number = r"\s*(\d*\.?\d+\.?(?:e[-+]?\d+)?)(?:[\s*]+([a-z%°].*))?"
    found = re.fullmatch(number, re.sub(r"^10(\^|\*\*)?-(?=\d)", "1e-", text), re.IGNORECASE)
    return (float(found[1]), found[2] or "1") if found and float(found[1]) else (1.0, text)


def is_unit(text: str) -> bool:
    """Whether `text` is a unit of anything."""
    return _plain(text) in _KNOWN or bool(re.search(r"/|[-−]\d| per ", text) and product(text))


def says_nothing(variable: str, text: str) -> bool:
    """Whether `text` leaves the unit open, as a dash does, or "degrees" for a temperature."""
    return _plain(text) in _BLANK or (UNITS[variable] is _TEMPERATURE and _plain(text) == "deg")


# No measurement near the ground lies outside these, in SI units. Fill values such as 99.9 do.
LIMITS = {
    **dict.fromkeys(("wind_u", "wind_v"), (-98.0, 98.0)),
    **dict.fromkeys(("air_temperature", "dew_point"), (150.0, 340.0)),
    **dict.fromkeys(("potential_temperature", "surface_temperature"), (150.0, 370.0)),
    **dict.fromkeys(("pressure", "sea_level_pressure"), (3e4, 1.15e5)),
    **dict.fromkeys(("specific_humidity", "mixing_ratio"), (0.0, 0.06)),
    **dict.fromkeys(("sensible_heat_flux", "downward_heat_flux"), (-5000.0, 5000.0)),
    **dict.fromkeys(("current_u", "current_v"), (-9.0, 9.0)),
    **dict.fromkeys(("wind_direction", "current_direction"), (-180.0, 360.0)),
    "current_speed": (0.0, 9.0),
    "vapour_pressure": (0.0, 9000.0),
    **dict.fromkeys(("albedo", "emissivity"), (0.0, 1.0)),
    "ground_temperature": (150.0, 370.0),
    "wind_speed": (0.0, 98.0),
    "relative_humidity": (0.0, 1.5),
    "sea_temperature": (220.0, 323.0),
    "shortwave": (-50.0, 2500.0),
    "longwave": (40.0, 900.0),
    "latitude": (-90.0, 90.0),
    "longitude": (-360.0, 360.0),
    "boundary_layer_height": (0.0, 9000.0),
    "salinity": (0.0, 90.0),
    "phase_speed": (0.0, 98.0),
    "peak_period": (0.0, 60.0),
    "wave_height": (0.0, 40.0),
    "rain": (0.0, 900.0),
    "sea_depth": (0.0, 98.0),
}
