"""What the networks' own documents say of their tower files: ARM, NEAD, GC-Net and EasyFlux."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxsl import read_profiles

WIND = np.array([3.0, 6, 4, 7, 5, 3])
WINDS = {"wspd_2m": (WIND, "m/s"), "wspd_10m": (1.4 * WIND, "m/s")}


def arm(stream, variables, first=0):
    """Half hours from midnight. A variable is its values, its units and perhaps attributes."""
    data = {
        name: ("time", np.resize(values, 6).astype(float), {"units": units} | dict(*more))
        for name, (values, units, *more) in variables.items()
    }
    time = (
        "time",
        1800 * (np.arange(6) + first),
        {"units": "seconds since 2021-07-01 0:00:00 0:00"},
    )
    return xr.Dataset(data, {"time": time}, {"datastream": f"sgp{stream}E1.b1"})


def nead(save, columns, header=""):
    table = pd.DataFrame(columns, pd.date_range("2021-07-01", periods=6, freq="30min"))
    fields = f"# [FIELDS]\n# fields = timestamp,{','.join(columns)}\n# [DATA]\n"
    rows = table.to_csv(header=False, date_format="%Y-%m-%dT%H:%M:%S")
    return save(f"# NEAD 1.0 UTF-8\n# [METADATA]\n{header}{fields}{rows}", "aws.csv")


def toa5(save, columns):
    table = pd.DataFrame({name: values for name, (values, _) in columns.items()}, range(6))
    table.index = pd.date_range("2021-07-01 00:30", periods=6, freq="30min")
    units = ",".join(units for _, units in columns.values())
    head = f'"TOA5","x","CR6","1","os","CPU:x.cr6","1","Flux"\nTIMESTAMP,{",".join(columns)}\n'
    return save(
        f"{head}TS,{units}\n,{','.join(['Smp'] * len(columns))}\n{table.to_csv(header=False)}"
    )


def test_times_that_start_their_period_meet_those_that_end_it(save):
    ends = toa5(save, {"WS_2m": (WIND, "m/s"), "WS_10m": (1.4 * WIND, "m/s")})
    obs = read_profiles([ends, arm("30ecor", {"ustar": (WIND / 10, "m/s")})])
    assert_allclose(obs.ustar[:, 0], obs.wind[:, 0] / 10)
    starts = nead(save, {"VW@2": WIND, "VW@10": 1.4 * WIND}, "# timestamp_meaning = beginning\n")
    obs = read_profiles([starts, toa5(save, {"USTAR": (WIND / 10, "m s-1")})])
    assert_allclose(obs.ustar[:, 0], obs.wind[:, 0] / 10)


def test_arms_eddy_covariance_streams():
    air = {"standard_name": "air_temperature"}
    variables = {
        "h": (120, "W/m^2"),
        "cvar_wt": (0.13, "K m/s"),
        "sonic_temperature": (302.5, "K", air),
        "air_temperature": (300, "K", air | {"long_name": "Mean of the high frequency samples"}),
        "ch4_mixing_ratio": (1950, "nmol/mol"),
        "latent_flux": (200, "W/m^2"),
        "flag_latent_flux": ([0, 1, 2], "1"),
    }
    obs = read_profiles(arm("ecorsf", WINDS | variables), height=3)
    assert_allclose(obs.theta, np.full((6, 1), 300.029), atol=1e-3)
    assert_allclose(obs.wtheta, np.full((6, 1), 120 / 1.177 / 1005), 2e-3)
    assert not obs.q.size
    assert np.isnan(obs.wq[:, 0]).tolist() == [0, 0, 1] * 2


@pytest.mark.parametrize("stream", ["30ebbr", "30baebbr"])
def test_arms_bowen_ratio_fluxes_are_downward_whatever_their_standard_name(stream):
    upward = "W/m^2", {"standard_name": "surface_upward_latent_heat_flux"}
    fluxes = {"latent_heat_flux": (-300, *upward)}
    if stream == "30baebbr":
        fluxes = {"latent_heat_flux": (-900, *upward), "be_latent_heat_flux": (-300, *upward)}
    assert_allclose(read_profiles(arm(stream, WINDS | fluxes)).wq, 300 / 1.225 / 2.465e6, 5e-3)


def test_arms_weather_station_has_one_anemometer_and_no_skin():
    speed = {"standard_name": "wind_speed"}
    variables = {
        "wspd_arith_mean": (WIND, "m/s", speed),
        "wspd_vec_mean": (WIND - 0.3, "m/s", speed),
        "wspd_10m": (1.4 * WIND, "m/s"),
        "temp_mean": (20, "degC", {"standard_name": "surface_temperature"}),
    }
    obs = read_profiles(arm("metwxt", variables), height=2)
    assert_allclose(obs.wind, np.c_[WIND, 1.4 * WIND])
    assert (obs.theta.shape, obs.theta_surface.size) == ((6, 1), 0)


def test_gc_net_gives_its_measured_levels_at_its_elevation(save):
    measured = {"VW1": WIND, "VW2": WIND + 1, "TA1": -10.0, "TA2": -9.8, "RH1": 80.0, "RH2": 79.0}
    derived = {"HW1": 1.5, "HW2": 2.7, "VW10m": WIND + 2, "TA2m": -9.9, "SHF": -15.0}
    units = "# units = time,m/s,m/s,DegreesC,DegreesC,%/100,%/100,m,m,m/s,DegreesC,W/m^2\n"
    header = f"# geometry = POINTZ (-40.0 71.0 3000)\n{units}"
    obs = read_profiles(nead(save, measured | derived, header))
    assert (obs.wind.shape, obs.theta.shape, obs.wtheta.size) == ((6, 2), (6, 2), 0)
    assert_allclose(obs.q[:, 0], 0.622 * 0.8 * 286.5 / 70100, 0.02)


@pytest.mark.parametrize("vertical", ["Uz_SIGMA", "W_SIGMA"])
def test_easyflux(save, vertical):
    columns = {
        "H": (-20.0, "W m-2"),
        "H_QC": ([1, 9, 3, 1, 1, 1], "grade"),
        "USTAR": (WIND / 10, "m s-1"),
        "TA_1_1_1": (15.0, "deg C"),
        "Ux": (WIND - 0.5, "m s-1"),
        "Uy": (0.5, "m s-1"),
        vertical: (0.4, "m s-1"),
        "T_SONIC": (17.0, "deg C"),
        "WS": (WIND, "m s-1"),
        "WS_RSLT": (WIND - 0.2, "m s-1"),
        "WD_SONIC": (20.0, "decimal degrees"),
        "WD": (200.0, "decimal degrees"),
        "WS_10m": (1.4 * WIND, "m s-1"),
    }
    obs = read_profiles(toa5(save, columns), height=3, columns={"TA_1_1_1": {"height": 3}})
    assert_allclose(obs.wind, np.c_[WIND, 1.4 * WIND])
    assert_allclose(obs.theta, np.full((6, 1), 288.179), atol=1e-3)
    assert_allclose(obs.wind_direction, 200)
    assert_allclose(obs.extra["sigma_w"][1], 0.4)
    assert np.isnan(obs.wtheta[:, 0]).tolist() == [0, 1, 0, 0, 0, 0]
