"""COARE 3.6, NCAR and ECMWF against NOAA's output, their peers and their own equations."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from surface.textbook import assert_jacobian, statuses, viscosity

import jaxsl
from bench.peers import differences, run_air_sea_flux_code, run_pycoare, run_pycoare_36
from bench.scan import psi
from bench.workload import ocean
from jaxsl import roughness, warm_layer

pytestmark = [pytest.mark.float64, pytest.mark.usefixtures("compile_quickly")]

POINTS = 1100
BREEZE = {"wind": 8.0, "temperature": 289.0, "relative_humidity": 0.8, "sea_temperature": 290.0}


@pytest.fixture
def cruise(shared_data):
    table = pd.read_csv(shared_data / "coare" / "ship_36.csv")
    d = {name: column.to_numpy(float) for name, column in table.items()}
    names = {"wind": "u", "shortwave": "sw_dn", "longwave": "lw_dn", "latitude": "lat"}
    names |= {"z": "zu", "z_theta": "zt", "salinity": "Ss", "rain": "rain"}
    inputs = {ours: d[theirs] for ours, theirs in names.items()}
    inputs |= {"temperature": d["ta"] + 273.15, "sea_temperature": d["tsg"] + 273.15}
    return d, inputs | {"relative_humidity": d["rh"] / 100, "pressure": 100 * d["P"]}


def test_noaas_cruise_with_the_warm_layer(cruise):
    d, inputs = cruise
    series = warm_layer.scan(day=d["jd"], longitude=d["lon"], sea_depth=d["ztsg"], **inputs)
    np.testing.assert_allclose(series.fluxes.stress, d["tau"], 0.003)
    np.testing.assert_allclose(series.fluxes.latent_heat_flux, d["hlb"], 0.003)
    np.testing.assert_allclose(series.fluxes.rain_heat_flux, d["hrain"], atol=0.01)
    np.testing.assert_allclose(series.correction, d["dT_warm_to_skin"], atol=0.02)
    # NOAA's run also had records that the file lacks, and it restarts at midnight in UTC.
    whole = (d["jd"] > 15) & (d["jd"] % 1 > 0.15)
    assert d["dT_warm"][whole].max() > 0.13
    np.testing.assert_allclose(series.layer.warming[whole], d["dT_warm"][whole], atol=0.015)


@pytest.mark.long
def test_noaas_cruise_with_waves_of_which_some_have_no_height(cruise):
    d, inputs = cruise
    inputs["sea_temperature"] += d["dT_warm_to_skin"]
    fluxes = jaxsl.coare36(**inputs, phase_speed=d["cp"], wave_height=d["sigH"])
    np.testing.assert_allclose(fluxes.stress, d["tau_waves"], 0.003)
    np.testing.assert_allclose(fluxes.latent_heat_flux, d["hlb_waves"], 0.003)


def test_coare36_matches_pycoare_from_fresh_water_to_brine():
    inputs, salinity = ocean(POINTS), np.linspace(0, 40, POINTS)
    inputs["sea_temperature"] = np.maximum(inputs["sea_temperature"], 274.2)
    fluxes = jaxsl.coare36(**inputs, salinity=salinity).check(allow=())
    apart = differences(fluxes, run_pycoare_36(inputs, ss=salinity))
    assert (np.percentile(apart, 95, axis=1) < 1).all()
    # pycoare does not reduce the pressure to the sensor, which shows in small latent heat fluxes.
    apart = differences(fluxes, run_pycoare(inputs, "36", ss=salinity))
    assert (np.percentile(apart[:2], 95, axis=1) < 1).all()
    assert np.percentile(apart[2, fluxes.latent_heat_flux > 100], 95) < 1


@pytest.mark.parametrize(("name", "method", "skin"), [("ncar", "NCAR", None), ("ecmwf",) * 3])
@pytest.mark.long
def test_air_sea_flux_code(name, method, skin):
    pytest.importorskip("AirSeaFluxCode")
    inputs = ocean(POINTS)
    fluxes = getattr(jaxsl, name)(**inputs).check(allow=())
    apart = differences(fluxes, run_air_sea_flux_code(inputs, method, skin))
    assert (np.nanpercentile(apart, 95, axis=1) < 3).all()


def test_ncar_satisfies_large_and_yeagers_equations_from_a_calm_to_a_hurricane(dtype):
    inputs = ocean(POINTS) | {"wind": np.linspace(0, 8, POINTS) ** 2}
    inputs["temperature"] += 2
    s = jaxsl.ncar(**{name: x.astype(dtype) for name, x in inputs.items()}).check(allow=())
    assert s.stress.dtype == dtype
    s, rtol = jax.tree.map(np.float64, s), 1e-6 if dtype == np.float64 else 3e-4
    zeta = np.clip(s.zeta, -10, 10)
    neutral = np.maximum(inputs["wind"], 0.5) + s.ustar / 0.4 * psi("dyer1974", zeta, False)
    u = np.clip(neutral, 0.5, 33)
    drag = 1e-3 * (2.7 / u + 0.142 + u / 13.09 - 3.14807e-10 * u**6)
    np.testing.assert_allclose(s.ustar, np.sqrt(drag) * neutral, 10 * rtol)
    np.testing.assert_allclose(s.drag_coefficient[-1], 2.34e-3, 0.01)

    def neutral_share(coefficient):
        return 0.4 / (0.4 * np.sqrt(s.drag_coefficient) / coefficient + psi("dyer1974", zeta, True))

    np.testing.assert_allclose(neutral_share(s.moisture_coefficient), 0.0346, rtol)
    heat, is_between = neutral_share(s.heat_coefficient), abs(s.zeta) < 1e-5
    expected = np.where(s.zeta < 0, 0.0327, 0.018)
    np.testing.assert_allclose(heat[~is_between], expected[~is_between], rtol)
    assert is_between.any() and (abs(heat[is_between] - 0.02535) < 0.00736).all()
    assert s.extrapolated[inputs["wind"] > 33].all()
    assert not s.extrapolated[(inputs["wind"] > 10) & (inputs["wind"] < 33)].any()


@pytest.mark.long
def test_ice_and_water_side_by_side():
    surface = np.array([260.0, 260.0, 271.5, 280.0, 271.5, 275.0, 275.0])
    given = {"wind": np.array([8.0] * 6 + [30]), "temperature": 262.0, "relative_humidity": 0.8}
    salinity, ice = np.array([35, 35, 35, 35, 0, 35, 35]), np.array([1, 0, 0, 1, 0, 0, 0], bool)
    s = jaxsl.coare36(**given, sea_temperature=surface, salinity=salinity, ice=ice)
    assert statuses(s) == ["OK", "INVALID", "OK", "INVALID", "INVALID", "OK", "OK"]
    assert list(np.flatnonzero(s.extrapolated)) == [6]
    assert (s.z0m[0], s.theta_surface[0]) == (5e-4, 260) and s.theta_surface[2] < 271.4
    log = np.log(5e-4 * s.ustar[0] / viscosity(262.0))
    np.testing.assert_allclose(s.z0h[0], 5e-4 * np.exp(0.317 - 0.565 * log - 0.183 * log**2), 1e-6)
    np.testing.assert_allclose(s.latent_heat_flux[0], 2.835e6 * s.density[0] * s.wq[0], 1e-9)
    np.testing.assert_allclose(s.q_surface[0], 0.622 * 195.8 * 1.0045 / 101426, 2e-3)


def test_frozen_water_and_arguments_that_do_not_go_together():
    inputs = ocean(POINTS)
    inputs["sea_temperature"][:2] = 265.0, 271.3
    assert statuses(jaxsl.ncar(**inputs))[:2] == ["INVALID", "OK"]
    with pytest.raises(jaxsl.InputError, match="no cool skin"):
        jaxsl.ncar(**BREEZE, cool_skin=True)
    with pytest.raises(TypeError, match="needs `phase_speed=`"):
        jaxsl.coare36(**BREEZE, wave_height=2.0)
    with pytest.raises(TypeError, match="either `z0m=`"):
        jaxsl.coare36(**BREEZE, phase_speed=12.0, z0m=1e-4)


def test_andreas_honours_other_coefficients_in_every_regime():
    reynolds = np.array([0.05, 0.2, 2.0, 3.0, 5.0, 30.0, 100.0, 900.0])
    log, b = np.log(reynolds), (2.0, 0.9, -0.3, 1.5, -0.2, -0.11)
    expected = np.where(reynolds < 2.5, 0.9 - 0.3 * log, 1.5 - 0.2 * log - 0.11 * log**2)
    lengths = roughness.Andreas(b, b).lengths(np.ones(8), reynolds)
    np.testing.assert_allclose(np.log(lengths), [[2.0, *expected[1:]]] * 2, 1e-12)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["coare36", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in ("ncar", "ecmwf"))]
)
def test_gradients_by_inputs_and_constants_beside_a_land_mask(name):
    arguments = {key: np.full(3, value) for key, value in BREEZE.items()}
    arguments["temperature"][1], arguments["sea_temperature"][2] = 293.0, np.nan
    arguments |= {
        "coare36": {"salinity": 30.0, "phase_speed": 12.0, "wave_height": 2.0, "rain": 3.0},
        "ncar": {"z0m": roughness.LargeYeager(), "z0h": roughness.LargeYeagerScalar()},
        "ecmwf": {"z0m": roughness.Charnock(0.018), "z0h": roughness.SmoothScalar()},
    }[name]
    fluxes = assert_jacobian(lambda given: getattr(jaxsl, name)(**given), arguments)
    assert statuses(fluxes) == ["OK", "OK", "MISSING"]


def test_a_steady_warm_layer_keeps_its_heat_and_a_critical_richardson_number():
    forcing = {"stress": 0.01, "net_shortwave": 900.0, "cooling": 150.0, "sea_temperature": 302.0}
    layer = warm_layer.step(warm_layer.WarmLayer(), seconds=3600.0, **forcing)
    lift = 9.8062 * 2.1e-5 * 32.05**0.79

    def warming(depth):
        bands = (0.28, 0.014), (0.27, 0.357), (0.45, 12.82)
        passed = sum(share * fade * (1 - np.exp(-depth / fade)) for share, fade in bands) / depth
        return 2 * 3600 * (900 * (1 - passed) - 150) / (1022 * 4000 * depth)

    depth = brentq(lambda h: lift * warming(h) * h / (2 * 36 / (1022 * h)) ** 2 - 0.65, 0.3, 19)
    np.testing.assert_allclose([layer.depth, layer.warming], [depth, warming(depth)], 1e-3)
    assert np.isnan(warm_layer.step(layer, seconds=-1.0, **forcing).warming)


@pytest.mark.long
def test_the_series_restarts_at_night_and_at_long_gaps_and_passes_over_a_bad_record():
    day = np.arange(80, 81.7, 1 / 24, dtype=np.float32)[:, None]
    wind = np.full((len(day), 3), 2, np.float32)
    wind[11, 1] = wind[9:13, 2] = np.nan
    sun = np.maximum(-950 * np.cos(2 * np.pi * day), 0)
    air = {"wind": wind, "temperature": 301, "relative_humidity": 0.8, "sea_temperature": 302}
    place = {"latitude": 0, "longitude": 0, "sea_depth": 5}
    series = warm_layer.scan(day=day, shortwave=sun, longwave=420, **air, **place)
    warming = np.asarray(series.layer.warming)
    assert warming.dtype == np.float32 and np.isnan(warming[11, 1]) and warming[14, 0] > 1
    np.testing.assert_allclose(warming[14, 1], warming[14, 0], 0.05)
    assert warming[13, 2] == 0 and list(series.partial[14]) == [False, False, True]
    assert (warming[25] == 0).all() and not series.partial[25:].any()
    np.testing.assert_allclose(warming[38], warming[14, 0], 0.01)
