"""Fits to synthetic towers, whose constants are known."""

import numpy as np
import pytest

import jaxsl
from bench.coverage import covered
from bench.towers import HEIGHTS, TRUTH, clean_tower, noisy_tower

DYER = jaxsl.closure("dyer1974")


def values(result, names=TRUTH):
    return {name: result.parameters[name].value for name in names}


@pytest.fixture(scope="module")
def tower():
    return noisy_tower()


@pytest.fixture(scope="module")
def result(tower):
    return jaxsl.fit(DYER, tower, sensitivity=True, bootstrap=40)


def test_exact_profiles_with_gaps_give_the_constants_and_offsets():
    obs, offsets = clean_tower(), np.array([0.1, -0.2, 0.15, -0.05])
    gaps = np.where(np.random.default_rng(0).random(obs.wind.shape) < 0.1, np.nan, 0)
    found = jaxsl.fit(DYER, obs.replace(wind=obs.wind + gaps, theta=obs.theta + offsets))
    assert found.converged and values(found) == pytest.approx(TRUTH, 1e-3)
    np.testing.assert_allclose(list(found.site.offsets.values()), offsets, atol=1e-3)


def test_noisy_profiles_give_the_constants_within_their_errors(result):
    assert result.converged and result.settings["cluster"] == "day"
    for name, true in TRUTH.items():
        found = result.parameters[name]
        assert abs(found.value - true) < 3 * found.stderr < 0.6 * true, name
        assert 0.5 < np.ptp(found.bootstrap_interval) / np.ptp(found.interval) < 1.5, name
    assert result.correlation["beta_m"]["beta_m"] == pytest.approx(1)
    assert result.correlation["beta_m"]["beta_h"] > 0.3
    assert result.errors.theta[0] == pytest.approx(0.03, abs=0.008)


@pytest.mark.exhaustive
def test_intervals_cover_the_truth():
    hits = np.array(list(covered(range(20), 240).values()))
    assert hits.mean() >= 0.88 and hits.mean(axis=1).min() >= 0.8


@pytest.mark.long
def test_clustering_and_then_nuisance_terms_widen_the_textbook_errors(result, tower):
    textbook, by_day = (
        jaxsl.fit(DYER, tower, cluster=cluster, nuisance=False).parameters["z0m"].stderr
        for cluster in ("none", "day")
    )
    assert result.parameters["z0m"].stderr > by_day > 1.5 * textbook


def test_an_extrapolated_ri_cr_is_flagged_and_refitted_by_zeta(result):
    counts = [row.n_profiles for row in result.sensitivity]
    assert len(counts) >= 2 and counts == sorted(counts) and counts[-1] < result.n_profiles
    mild = jaxsl.fit(DYER, clean_tower(zeta=(-1, 0.2)))
    assert mild.largest_ri < 0.12 and "extrapolation" in mild.parameters["ri_cr"].note
    assert mild.warnings == () and mild.parameters["ri_cr"].interval[1] == np.inf


def test_nearly_neutral_data_leave_ri_cr_open():
    found = jaxsl.fit(DYER, noisy_tower(zeta=(-0.5, 0.02)), free=["beta_m", "beta_h"])
    ri_cr = found.parameters["ri_cr"]
    assert not ri_cr.determined and ri_cr.note


def test_stable_records_say_nothing_of_gamma():
    found = jaxsl.fit(DYER, noisy_tower(zeta=(0.05, 0.8))).parameters
    for name in ("gamma_m", "gamma_h"):
        assert not found[name].determined and "needs unstable records" in found[name].note
    assert found["beta_m"].determined


def test_subsets_bounds_and_priors(tower):
    found = jaxsl.fit(
        DYER,
        tower,
        free=["beta_m", "gamma_m"],
        z0m=0.03,
        bounds={"beta_m": (1, 4.5)},
        priors={"gamma_m": (25, 0.01)},
    )
    constants = found.closure.constants
    assert (constants["beta_h"], constants["gamma_h"]) == pytest.approx((5, 16))
    assert (constants["beta_m"], constants["gamma_m"]) == pytest.approx((4.5, 25), 1e-3)
    assert "bound" in found.parameters["beta_m"].note and found.parameters["z0m"].stderr == 0


@pytest.mark.long
def test_spikes_and_a_dead_sensor_do_not_move_the_answer(result, tower):
    random = np.random.default_rng(3)
    wind = np.hstack([tower.wind, random.uniform(0, 40, (len(tower), 1))])
    wind[::40, 1] += 25
    found = jaxsl.fit(DYER, tower.replace(wind=wind, z_wind=[*HEIGHTS, 12], sensors={}))
    assert "dead" in found.screening.sensors["wind_12m"]
    for name, before in result.parameters.items():
        assert abs(found.parameters[name].value - before.value) < 0.3 * before.stderr, name


def test_every_record_left_out_is_counted():
    obs = clean_tower()
    wind, theta, wtheta = obs.wind.copy(), obs.theta.copy(), obs.wtheta.copy()
    wind[:3], theta[3:5], wtheta[3:5] = 0.5, np.nan, np.nan
    direction = np.where(np.arange(len(obs)) >= 230, 90, 350)
    obs = obs.replace(wind=wind, theta=theta, wtheta=wtheta, wind_direction=direction)
    screen = jaxsl.Screen(directions=[(300, 30)], max_zeta=0.592, zeta_height=10)
    found = jaxsl.fit(DYER, obs, screen=screen)
    zeta = -10 * 0.4 * 9.81 * wtheta[:, 0] / (theta.mean(axis=1) * obs.ustar[:, 0] ** 3)
    lost = [count for count in found.screening.records.values() if count]
    assert lost == [2, 3, 10, np.sum(zeta[5:230] > 0.592)]
    assert found.n_profiles + sum(lost) == len(obs)


@pytest.mark.exhaustive
def test_the_whole_site_model_is_recovered():
    """Sectors, displacement, gains and kappa at once, with the heat flux in W/m2."""
    direction, gains = np.linspace(0, 359, 240), np.array([1.01, 0.98, 1.02, 0.99])
    obs = clean_tower(z0m=np.where(direction < 180, 0.02, 0.1), d=1.5, kappa=0.37)
    watts = obs.wtheta[:, 0] * 1004.67 * 101325 / (287.05 * obs.theta.mean(axis=1))
    obs = obs.replace(wind=obs.wind * gains, wind_direction=direction, wtheta=None)
    found = jaxsl.fit(
        DYER,
        obs.with_energy_fluxes(sensible=watts),
        also_free=["d", "kappa", "prandtl"],
        d=1.0,
        sectors=[0, 180],
        gains=True,
    )
    site = {"z0m[0-180]": 0.02, "z0m[180-0]": 0.1, "displacement": 1.5, "kappa": 0.37, "prandtl": 1}
    expected = {name: value for name, value in TRUTH.items() if name != "z0m"} | site
    assert found.converged and values(found, expected) == pytest.approx(expected, 0.02)
    np.testing.assert_allclose(list(found.site.gains.values()), [*gains, 1, 1], atol=0.003)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["beta"]}, "no constant 'beta'"),
        ({"z0m": -1}, "positive length"),
        ({"loss": "huber"}, "unknown loss"),
        ({"sectors": 4}, "wind direction"),
        ({"bounds": {"kappa": (0.3, 0.5)}}, "not free"),
        ({"screen": jaxsl.Screen(min_wind=99)}, "no record is left"),
        ({"screen": jaxsl.Screen(exclude="WS")}, "the sensors are"),
    ],
)
def test_bad_options_name_their_cure(tower, options, message):
    with pytest.raises(jaxsl.InputError, match=message):
        jaxsl.fit(DYER, tower, **options)
