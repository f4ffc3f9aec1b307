"""Findings name the right cause, and following their advice brings the answer nearer the truth."""

import numpy as np
import pytest

import jaxsl
from bench.scenarios import TRUTH, tower
from jaxsl.inference.assess.checks._blunders import blunders

pytestmark = pytest.mark.long
OBS = jaxsl.Profiles(**tower("ideal", seed=7, days=12)[0])


def distance(result):
    names = ("gamma_m", "gamma_h", "beta_m", "beta_h")
    return max(abs(np.log(result.parameters[name].value / TRUTH[name])) for name in names)


def with_wind(wind, obs=OBS):
    return obs.replace(wind=wind)


def dying_shear(shares):
    rise = np.cumsum(np.diff(OBS.wind) * shares, axis=1)
    return with_wind(OBS.wind[:, :1] + np.pad(rise, ((0, 0), (1, 0))))


def top_gain(gain):
    return with_wind(OBS.wind * [1, 1, 1, 1, gain])


WAKE = np.where((abs(OBS.wind_direction - 225) < 60)[:, None], [1, 1, 1, 0.7, 0.5], 1)
CASES = {
    "max_height": (dying_shear([1, 1, 1, 0.05]), {"max_height": 15}),
    "directions": (with_wind(OBS.wind * WAKE), {"directions": [(290, 160)]}),
    "exclude": (top_gain(1.2), {"exclude": ["wind_20m"]}),
}


@pytest.mark.parametrize("option", CASES)
def test_a_screen_that_is_advised_helps_and_is_not_advised_again(option):
    obs, screen = CASES[option]
    before, after = (jaxsl.fit("dyer1974", obs, screen=jaxsl.Screen(**x)) for x in ({}, screen))
    assert any(f"`{option}=`" in text for text in before.warnings)
    assert distance(after) < distance(before)
    assert all(
        x.interval[0] < TRUTH[k] < x.interval[1] for k, x in after.parameters.items() if k in TRUTH
    )
    assert not any(f"`{option}=`" in text for text in after.warnings)


def test_only_cures_that_are_open_are_offered():
    jet = dying_shear([1, 0.5, 0.15, 0.05])
    (found,) = blunders(jet)
    assert found.kind == "shear_aloft" and "`max_height=` or `directions=`" in found.message
    (found,) = blunders(jet.replace(wind_direction=None), jaxsl.Screen(max_height=25))
    assert "`" not in found.message


def test_a_valley_wind_is_blamed_neither_on_units_nor_on_the_fetch():
    kinds = {x.kind for x in jaxsl.fit("dyer1974", dying_shear([1, 0.5, 0.15, 0.05])).findings}
    assert "shear_aloft" in kinds and not kinds & {"wind_unit", "uneven_fetch"}


def test_a_sensor_that_was_left_out_does_not_spoil_the_verdict():
    result = jaxsl.fit("dyer1974", top_gain(0.0))
    assert list(result.screening.sensors) == ["wind_20m"] and result.verdict == "sound"
