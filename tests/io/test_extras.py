"""Deviations and carbon dioxide come back in `extra`, and never cost the profile anything."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsl

MAST = {"WS_2m": 3.0, "WS_10m": 4.0, "TA_2m": 26.85, "TA_10m": 26.85, "PA [hPa]": 1000.0}
MOLES = 1e5 / (8.3145 * 300)  # This is the ideal gas at the mast, in mol/m3.


def read(columns, /, **options):
    times = pd.date_range("2024-06-01", periods=2, freq="30min")
    return jaxsl.read_profiles(pd.DataFrame({"time": times} | MAST | columns), **options)


@pytest.mark.parametrize(
    ("name", "value", "variable", "expected"),
    [
        ("SIGMA_W_2m", 0.4, "sigma_w", 0.4),
        ("w_std_2m [cm/s]", 40, "sigma_w", 0.4),
        ("w_var_2m", 0.16, "sigma_w", 0.4),
        ("T_SONIC_SIGMA_2m [degC]", 0.3, "sigma_theta", 0.3),
        ("Tsonic_std_2m [degF]", 0.9, "sigma_theta", 0.5),
        ("sonic_temperature_var_2m", 0.09, "sigma_theta", 0.3),
        ("CO2_2m", 415, "co2", 415),
        ("CO2_2m [mmol/m3]", 16, "co2", 16e3 / MOLES),
        ("CO2_2m [mg m-3]", 704.16, "co2", 16e3 / MOLES),
        ("FC_2m [µmol m-2 s-1]", -12, "co2_flux", -12 / MOLES),
    ],
)
def test_names_and_units(name, value, variable, expected):
    obs = read({name: value})
    assert [*obs.extra] == [variable]
    assert obs.sensors[variable] == (name,)
    assert_allclose(obs.extra[variable][0], 2)
    assert_allclose(obs.extra[variable][1], expected, rtol=5e-4)


@pytest.mark.parametrize(
    "columns",
    [
        {"T_2m_Std": 0.1},
        {"Ts_std_2m": 0.1},
        {"sigma_theta_2m": 2.0},
        {"SIGMA_W": 0.3},
        {"CO2_2m": 720.0},
        {"CO2_2m": ["410", "cal"]},
        {"CO2_2m [mV]": 410.0},
        {"FC_2m": -3.0},
    ],
    ids=str,
)
def test_a_doubtful_column_is_named_and_changes_nothing(columns):
    obs = read(columns)
    assert not obs.extra
    assert any("ignored" in note and next(iter(columns)) in note for note in obs.notes)
    assert_array_equal(obs.theta, read({}).theta)


def test_a_site_file_names_them_and_a_flux_needs_no_height():
    columns = {
        "a": {"variable": "sigma_theta", "height": 3, "unit": "K2"},
        "b": {"variable": "co2_flux", "unit": "umol/mol m/s", "scale": -1},
    }
    obs = read({"a": 0.25, "b": 0.2}, columns=columns)
    assert_allclose(obs.extra["sigma_theta"][1], 0.5)
    assert_allclose(obs.extra["co2_flux"][1], -0.2)
    assert np.isnan(obs.extra["co2_flux"][0]).all()


def test_deviations_are_averaged_as_variances():
    obs = read({"SIGMA_W_2m": [0.1, 0.7]}, period="1h")
    assert_allclose(obs.extra["sigma_w"][1], [[0.5]])


def test_eddypro_beside_a_mast(save):
    mast = save("time,WS_2m,WS_10m\n2024-06-01 00:30,3,4\n2024-06-01 01:00,3,5\n")
    fluxes = save(
        "date,time,u*,qc_Tau,co2_flux,qc_co2_flux,w_var,ts_var\n"
        "[yyyy-mm-dd],[HH:MM],[m+1s-1],[#],[µmol+1s-1m-2],[#],[m+2s-2],[K+2]\n"
        "2024-06-01,00:30,0.3,0,4,0,0.16,0.04\n2024-06-01,01:00,0.4,0,50,2,0.25,0.09\n",
        "eddypro.csv",
    )
    obs = jaxsl.read_profiles([mast, fluxes], height=3)
    assert_allclose(obs.extra["sigma_w"][1].ravel(), [0.4, 0.5])
    assert_allclose(obs.extra["sigma_theta"][1].ravel(), [0.2, 0.3])
    assert_allclose(obs.extra["co2_flux"][1].ravel(), [4 / 42.29, np.nan], rtol=1e-3)


def test_a_file_of_variances_joins_its_tower(shared_data):
    files = [shared_data / f"profiles/cases99_{name}.csv" for name in ("30min", "variances")]
    obs, table = jaxsl.read_profiles(files), pd.read_csv(files[1])
    for variable, prefix in (("sigma_w", "SIGMA_W"), ("sigma_theta", "SIGMA_T")):
        assert_array_equal(obs.extra[variable][0][0], [5, 10, 20])
        assert_array_equal(obs.extra[variable][1], table.filter(like=prefix))
