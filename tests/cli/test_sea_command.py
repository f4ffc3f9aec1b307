"""The air-sea schemes from the command line, on tables and on grids."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsl

pytestmark = pytest.mark.usefixtures("compile_quickly")

BUOY = """\
#YY  MM DD hh mm WDIR WSPD GST  WVHT   DPD   PRES  ATMP  WTMP  DEWP
#yr  mo dy hr mn degT m/s  m/s     m   sec    hPa  degC  degC  degC
2020 01 15 00 00  120  8.0  9.5  1.50  8.00 1015.0  16.0  17.0  12.0
2020 01 15 01 00  125 99.0 99.0 99.00 99.00 1015.0  16.0  17.0  12.0
2020 01 15 02 00  130  5.0  6.5 99.00 99.00 1015.0  16.0  17.0  12.0
"""
HEIGHTS = ["--use", "z=4", "--use", "z_theta=3"]
FLOW = {"wspd": 5.0, "wdir": [270, np.nan, 270], "cspd": [1, 1, np.nan], "cdir": 180}


@pytest.fixture
def buoy(tmp_path):
    (tmp_path / "buoy.txt").write_text(BUOY)
    return tmp_path / "buoy.txt", "-o", tmp_path / "out.csv"


def test_a_buoys_file_with_its_own_missing_codes(run_cli, buoy):
    code, _, error = run_cli("sea", *buoy, *HEIGHTS, "--scheme", "ncar")
    assert code == 0, error
    table = pd.read_csv(buoy[2])
    assert list(table.status) == ["OK", "MISSING", "OK"] and table.time[1].endswith("01:00:00")
    air = {"temperature": 289.15, "relative_humidity": 1402.6 / 1818.5, "sea_temperature": 290.15}
    expected = jaxsl.ncar(wind=np.array([8, np.nan, 5]), z=4, z_theta=3, **air)
    np.testing.assert_allclose(table.latent_heat_flux, expected.latent_heat_flux, 2e-3)


@pytest.fixture
def fluxes(run_cli, tmp_path):
    def solve(*options, **columns):
        air = {"ta": 16.0, "rh": 80.0, "sst": 17.0, "zu": 10.0, "zt": 10.0}
        pd.DataFrame(air | columns).to_csv(tmp_path / "in.csv", index=False)
        code, _, error = run_cli("sea", tmp_path / "in.csv", "-o", tmp_path / "out.csv", *options)
        assert code == 0, error
        return pd.read_csv(tmp_path / "out.csv")

    return solve


def test_a_current_the_components_and_the_air_at_ten_metres(fluxes):
    """From the west at 5 m/s, over water that runs south at 1 m/s; then one of each is unknown."""
    found = fluxes("--scheme", "ncar", **FLOW)
    np.testing.assert_allclose(found.wind_10m, [np.hypot(5, 1), 5, 5], 1e-6)
    np.testing.assert_allclose(found.stress_v / found.stress_u, [0.2, np.nan, 0], atol=1e-6)
    np.testing.assert_allclose(found.temperature_10m, 289.15, atol=0.002)
    np.testing.assert_allclose(found.relative_humidity_10m, 0.8, 0.003)
    # This is Large and Yeager's neutral drag at 10 m.
    speed = found.neutral_wind_10m
    drag = 2.7e-3 / speed + 1.42e-4 + 7.64e-5 * speed
    np.testing.assert_allclose(found.ustar**2, drag * speed**2, 2e-3)


@pytest.mark.long
def test_a_neutral_wind_and_a_specific_humidity(fluxes):
    found = fluxes("--scheme", "ncar", "--use", "q=qa", U10N=[4.0, 9], qa=9.0, sst=20.0)
    np.testing.assert_allclose(found.neutral_wind_10m, [4, 9], 1e-5)
    np.testing.assert_allclose(found.q_10m, 0.009, 1e-5)
    assert (found.wind_10m < found.neutral_wind_10m - 0.2).all()


def test_times_keep_their_zone_and_a_run_with_no_flux_fails(fluxes):
    air = FLOW | {"time": "2021-03-04 00:00+10:00"}
    assert fluxes("--scheme", "ncar", **air).time[0] == "2021-03-04 00:00:00+10:00"
    with pytest.raises(AssertionError, match=r"no record has fluxes.*sst, which may be frozen"):
        fluxes("--scheme", "ncar", **air, sst=-8.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--use z="),
        ([*HEIGHTS, "--warm-layer"], "has no shortwave"),
        ([*HEIGHTS, "--scheme", "ncar", "--use", "salinity=30"], "would not use salinity"),
        ([*HEIGHTS, "--units", "WSPD=hPa"], "cannot be converted"),
        (["--scheme", "coare"], "choose from"),
    ],
)
def test_what_is_lacking_is_named(run_cli, buoy, options, message):
    code, _, error = run_cli("sea", *buoy, *options)
    assert code == 1 and message in error


@pytest.mark.long
def test_noaas_cruise_with_waves_and_the_warm_layer(run_cli, shared_data, tmp_path):
    arguments = "sea", shared_data / "coare" / "ship_36.csv", "-o", tmp_path / "out.csv"
    assert "tsnk and tsg could each be" in run_cli(*arguments)[2]
    code, _, error = run_cli(*arguments, "--use", "sea_temperature=tsg", "--warm-layer")
    assert code == 0, error
    found, expected = pd.read_csv(arguments[3]), pd.read_csv(arguments[1])
    np.testing.assert_allclose(found.stress, expected.tau_waves, 0.003)
    np.testing.assert_allclose(found.latent_heat_flux, expected.hlb_waves, 0.003)
    expected[::-1].to_csv(newest_first := tmp_path / "in.csv", index=False)
    run_cli("sea", newest_first, *arguments[2:], "--use", "sea_temperature=tsg", "--warm-layer")
    np.testing.assert_allclose(pd.read_csv(arguments[3]).warming[::-1], found.warming, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["ncar", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in ("coare36", "ecmwf"))]
)
def test_a_grid_gives_what_the_arrays_give(run_cli, tmp_path, monkeypatch, name):
    monkeypatch.setattr("jaxsl.grid._kernel.BLOCK", 8)
    air = {"wind": 8.0, "temperature": 289.0, "relative_humidity": 0.8, "sea_temperature": 290.0}
    fields = xr.Dataset({key: ("x", [value] * 2) for key, value in air.items()})
    fields["pr"] = ("x", [0.001] * 2, {"standard_name": "rainfall_flux", "units": "kg m-2 s-1"})
    fields.to_netcdf(tmp_path / "in.nc")
    options = ["--use", "temperature=temperature", "--solver", name]
    options += [word for level in ("z", "z_theta", "z_q") for word in ("--use", f"{level}=10")]
    code, _, error = run_cli("grid", tmp_path / "in.nc", "-o", tmp_path / "out.nc", *options)
    assert code == 0, error
    expected = getattr(jaxsl, name)(**air, **({"rain": 3.6} if name == "coare36" else {}))
    with xr.open_dataset(tmp_path / "out.nc") as found:
        for flux in ("stress", "latent_heat_flux", *["rain_heat_flux"] * (name == "coare36")):
            np.testing.assert_allclose(found[flux], getattr(expected, flux), 1e-6)
