"""The cures that a finding may offer: those that the data allow and that were not yet taken."""

import math

import numpy as np

from jaxsl.observations._levels import level_count
from jaxsl.observations._profiles import Profiles
from jaxsl.observations._screen import Screen


def advice(obs: Profiles, screen: Screen, *options: str) -> str:
    """A sentence that begins with a space, or nothing. The options are fields of `Screen`.

    A limit on z/L is never offered: it would hide the records that show what is wrong.
    """
    is_open = {
        "max_height": screen.max_height == math.inf and np.max(level_count(obs, "wind")) > 2,
        "directions": not screen.directions and obs.wind_direction is not None,
    }
    cures = [f"`{name}=`" for name in options if is_open[name]]
    return f" Try {' or '.join(cures)}." * bool(cures)
