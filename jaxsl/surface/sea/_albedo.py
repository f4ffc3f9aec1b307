"""The albedo of the sea, from the height of the sun and the clearness of the sky."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array

from jaxsl._core.arrays import Values, array_function
from jaxsl._core.validation import Validator
from jaxsl.physics.constants import SHORTWAVE_RANGE

_SOLAR_CONSTANT = 1380.0  # Payne's transmittance is relative to this, in W/m2.
# A selection from Payne's (1972) table, in thousandths. The rows are transmittances from 0 to 1,
# and the columns these altitudes of the sun in degrees.
_ALTITUDES = (0, 4, 8, 12, 16, 20, 26, 32, 40, 50, 60, 74, 90)
_PAYNE = (
    (61, 61, 61, 61, 61, 61, 61, 61, 61, 61, 61, 61, 61),
    (72, 68, 65, 62, 61, 61, 61, 60, 60, 60, 60, 60, 60),
    (115, 98, 82, 72, 67, 65, 61, 60, 61, 60, 60, 60, 59),
    (235, 174, 131, 103, 83, 74, 67, 63, 60, 59, 59, 59, 58),
    (395, 290, 208, 151, 117, 97, 79, 68, 62, 59, 57, 56, 55),
    (542, 424, 295, 198, 150, 121, 93, 76, 65, 58, 54, 51, 50),
    (655, 556, 358, 236, 164, 130, 98, 76, 60, 51, 47, 43, 42),
    (719, 603, 385, 250, 164, 131, 92, 71, 54, 43, 39, 35, 34),
    (730, 556, 356, 235, 160, 129, 86, 64, 47, 35, 33, 29, 28),
    (581, 393, 288, 211, 158, 126, 83, 61, 45, 32, 28, 25, 25),
    (425, 325, 255, 200, 157, 122, 83, 61, 44, 31, 26, 25, 25),
)


def checked_place(
    check: Validator, day: Values, latitude: Values, longitude: Values
) -> tuple[Array, Array, Array]:
    """The day of the year, which may count on for ten more years, and the position."""
    return check.between(day, 0, 4000), check.signed(latitude, 90), check.signed(longitude, 360)


@array_function
def albedo(*, shortwave: Values, day: Values, latitude: Values, longitude: Values) -> Array:
    """The share of sunlight that the sea reflects (Payne 1972), as COARE 3.6 takes it.

    Args:
        shortwave: downward sunlight, W/m2, -50 to 2500.
        day: the day of the year with its fraction, in UTC; noon of 1 January is 1.5.
        latitude: degrees north.
        longitude: degrees east.

    Returns:
        The albedo, for `jaxsl.CoolSkin(albedo=)`; NaN outside the ranges.

    >>> import jaxsl
    >>> noon = {"day": 80.5, "latitude": 0.0, "longitude": 0.0}
    >>> print(f"{jaxsl.warm_layer.albedo(shortwave=966.0, **noon):.3f}")
    0.034
    """
    check = Validator()
    sunlight = check.between(shortwave, *SHORTWAVE_RANGE)
    day, latitude, longitude = checked_place(check, day, latitude, longitude)
    north, hour = jnp.deg2rad(latitude), 2 * np.pi * (day % 1) + jnp.deg2rad(longitude)
    declination = float(np.deg2rad(23.45)) * jnp.cos(2 * np.pi * (day - 173) / 365.25)
    daily = jnp.cos(north) * jnp.cos(declination) * jnp.cos(hour)
    sine = jnp.clip(jnp.sin(north) * jnp.sin(declination) - daily, 1e-3, 1 - 1e-6)
    altitudes = jnp.asarray(_ALTITUDES, sine.dtype)
    places = jnp.arange(len(altitudes), dtype=sine.dtype)
    column = jnp.interp(jnp.rad2deg(jnp.arcsin(sine)), altitudes, places)
    row = 10 * jnp.clip(sunlight / (_SOLAR_CONSTANT * sine), 0, 1)
    table = jnp.asarray(_PAYNE, sine.dtype) / 1000
    return check.blank(map_coordinates(table, jnp.broadcast_arrays(row, column), 1, "nearest"))
