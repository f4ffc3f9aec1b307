"""What `jaxsl grid` shares with the other readers, and sums that run on through the day."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxsl.grid._sums import differenced

HOURS = pd.date_range("2021-06-01 01:00", periods=30, freq="h")
FLUX = np.maximum(-220 * np.cos(np.pi * HOURS.hour.to_numpy() / 12), 0) + 8
SUMS = 3600 * np.r_[FLUX[:24].cumsum(), FLUX[24:].cumsum()]
AIR = {"u10": (3, "m/s"), "v10": (1, "m/s"), "t2m": (290, "K")}
LAND, SEA = AIR | {"skt": (291, "K")}, AIR | {"d2m": (285, "K"), "sst": (291, "K")}


@pytest.fixture
def fields(tmp_path):
    def write(variables, **attrs):
        data = {
            name: (
                ("time", "y", "x"),
                np.resize(values, 30)[:, None, None] * np.ones((2, 2)),
                {"units": units} | dict(*more),
            )
            for name, (values, units, *more) in variables.items()
        }
        xr.Dataset(data, {"time": HOURS}, attrs).to_netcdf(tmp_path / "in.nc")
        return tmp_path / "in.nc"

    return write


@pytest.fixture
def understood(run_cli):
    def inspect(path, *options):
        return json.loads(run_cli("inspect", path, "--json", *options)[1])

    return inspect


@pytest.mark.parametrize("rows", [np.arange(30), np.arange(30)[::-1], np.r_[3:10, 12:30]])
def test_running_sums_are_differenced_in_any_order_and_not_across_gaps(rows):
    sums = xr.DataArray(SUMS, {"time": HOURS}, name="ssrd")[rows].chunk(time=7)
    unknown = np.isin(rows, [3, 12]) & (len(rows) < 30)
    np.testing.assert_allclose(differenced(sums), np.where(unknown, np.nan, FLUX[rows]))


def test_running_sums_are_not_taken_for_hourly_ones(run_cli, fields, tmp_path):
    variables = AIR | {"sshf": (-SUMS, "J m**-2")}
    options = ["-o", tmp_path / "out.nc", "--z0m", 0.1]
    status, _, error = run_cli("grid", fields(variables), *options, "--accumulation", 3600)
    assert (status, "--running-sums differences it" in error) == (1, True)
    for attrs, flags in (({}, ["--running-sums"]), ({"title": "ERA5-Land hourly"}, [])):
        assert run_cli("grid", fields(variables, **attrs), *options, *flags)[0] == 0
        found = xr.load_dataset(tmp_path / "out.nc").wtheta[:, 0, 0]
        np.testing.assert_allclose(found, FLUX / (101325 / 287.05 / 290 * 1005), 1e-3)


def test_names_with_heights_are_read_as_on_a_tower(understood, fields):
    variables = {"WS_40m": (3, "m/s"), "TA_3m": (20, "degC"), "RH_3m": (80, "%"), "T": (5, "K")}
    inputs = understood(fields(variables | {"sst": (21, "degC")}))["inputs"]
    found = [inputs[role]["from"] for role in ("wind", "z", "temperature", "z_q")]
    assert found == ["WS_40m", "40", "TA_3m", "3"]


def test_what_might_serve_is_named_and_a_skin_is_not_cooled_again(understood, fields):
    skin = (291, "K", {"long_name": "Sea surface skin temperature"})
    notes = understood(fields(SEA | {"sst": skin, "BARO": (990, "hPa")}))["notes"]
    assert "no cool skin is added" in notes[0] and "but BARO may hold it" in notes[-1]


def test_the_site_file_that_inspect_writes_is_completed_and_obeyed(understood, fields, tmp_path):
    path, site = fields(LAND | {"rough": (5, "cm")}), tmp_path / "site.toml"
    assert "needs z0m" in understood(path, "-o", site)["error"]
    text = site.read_text().replace(
        '# "rough" = { variable = "ignore"', 'rough = { variable = "z0m"'
    )
    site.write_text(f"elevation = 3000\n{text}")
    inputs = understood(path, "--site", site)["inputs"]
    assert (inputs["z0m"]["from"], inputs["z0m"]["units"]) == ("rough", "cm")
    assert float(inputs["pressure"]["from"]) == pytest.approx(101325 * np.exp(-3 / 8.4), 1e-4)


def test_the_energy_balance_closes_and_ice_melts(run_cli, fields, tmp_path, small_blocks):
    sky = {"ssrd": (3600 * FLUX, "J m**-2"), "strd": (3600 * 330, "J m**-2"), "fal": (30, "%")}
    ground = {"stl1": (-2, "degC"), "G": (8, "W m-2 K-1"), "d2m": (271, "K"), "t2m": (274, "K")}
    roles = "emissivity=0.97 ground_conductance=G surface_resistance=0 max_temperature=273.15"
    options = ["--z0m", 0.01, "--accumulation", 3600, "--no-running-sums"]
    options += [word for role in roles.split() for word in ("--use", role)]
    status, _, error = run_cli(
        "grid", fields(AIR | sky | ground), "-o", tmp_path / "o.nc", *options
    )
    assert status == 0, error
    s = xr.load_dataset(tmp_path / "o.nc").isel(y=0, x=0)
    net = 0.7 * FLUX + 0.97 * (330 - 5.670374e-8 * s.theta_surface**4)
    spent = s.sensible_heat_flux + s.latent_heat_flux + 8 * (s.theta_surface - 271.15) + s.melt
    np.testing.assert_allclose([s.net_radiation, spent], [net, net], atol=0.05)
    np.testing.assert_allclose(s.latent_heat_flux / s.wq / 1.29, 2.83e6, 0.02)
    assert s.melt.max() > 100 and s.theta_surface.max() == pytest.approx(273.15)


def test_a_neutral_wind_serves_only_at_sea(understood, fields):
    neutral = {"u10n": (3, "m/s"), "v10n": (1, "m/s"), "t2m": (290, "K")}
    found = understood(fields(neutral | {"d2m": (285, "K"), "sst": (291, "K")}))
    assert "u10n is solved as a neutral wind" in found["notes"]
    assert "neutral" not in str(understood(fields(SEA | neutral))["notes"])
    land = neutral | {"skt": (291, "K"), "z0m": (0.1, "m")}
    assert "only the sea schemes" in understood(fields(land))["error"]
