"""`jaxsl grid` on files in the styles of ERA5 and CMIP, and on files that it must refuse."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from grid.cases import LAPSE_RATE, assert_like_pycoare, assert_same_coordinates, era5, land

from jaxsl.grid import _files, _kernel
from jaxsl.io.sea import _schemes

LAND = land(z_theta=2.0)


def described(field, units, standard_name=None, **coordinates):
    attrs = {"units": units} | ({"standard_name": standard_name} if standard_name else {})
    heights = {
        name: xr.DataArray(value, attrs={"standard_name": "height", "units": "m"})
        for name, value in coordinates.items()
    }
    return field.drop_attrs(deep=False).assign_attrs(attrs).assign_coords(heights)


def ground():
    """ERA5's names over land."""
    return xr.Dataset(
        {
            "si10": described(LAND.wind, "m s**-1"),
            "t2m": described(LAND.theta - 2 * LAPSE_RATE, "K"),
            "skt": described(LAND.theta_surface, "K"),
            "fsr": described(LAND.z0m, "m"),
        }
    )


@pytest.fixture
def run(run_cli, tmp_path, monkeypatch):
    """Write the Datasets as in0.nc, in1.nc, ... and run the command on them, to out.nc."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_files, "CHUNK_POINTS", 60)

    def run(datasets, options="", **writing):
        datasets = datasets if isinstance(datasets, list) else [datasets]
        paths = [f"in{index}.nc" for index in range(len(datasets))]
        for dataset, path in zip(datasets, paths, strict=True):
            dataset.to_netcdf(path, **writing)
        return run_cli("grid", *paths, "-o", "out.nc", *options.split())

    return run


def written(outcome):
    assert outcome[0] == 0, outcome[2]
    return xr.load_dataset("out.nc", decode_coords="all")


def assert_recovers(fluxes, truth=LAND):
    for name in ("ustar", "wtheta"):
        xr.testing.assert_allclose(fluxes[name].variable, truth[name].variable, atol=1e-8)


def understood(outcome):
    assert outcome[0] == 0, outcome[2]
    assert not Path("out.nc").exists()
    document = json.loads(outcome[1])
    return document | {role: entry["from"] for role, entry in document["inputs"].items()}


@pytest.fixture
def no_tracing(monkeypatch):
    """For runs that compute nothing."""
    types = property(lambda kernel: [np.dtype(float)] * len(kernel.names))
    monkeypatch.setattr(_kernel.Kernel, "output_dtypes", types)


def test_era5_over_the_sea_in_files_of_other_times_and_variables(run, small_blocks):
    sea = era5()
    instant, sums = sea.drop_vars(["ssrd", "strd"]), sea[["ssrd", "strd"]]
    for field in instant.values():
        field.encoding = {"zlib": True, "chunksizes": (1, 2, 3)}
    files = [instant.isel(time=slice(3, None)), sums, instant.isel(time=slice(3))]
    outcome = run(files, "--accumulation 3600")
    fluxes = written(outcome)
    assert_like_pycoare(fluxes, sea)
    assert_same_coordinates(fluxes, sea)
    xr.testing.assert_allclose(fluxes.stress_v * sea.u10, fluxes.stress_u * sea.v10)
    xr.testing.assert_allclose(np.hypot(fluxes.stress_u, fluxes.stress_v), fluxes.stress)
    assert fluxes.stress_u.standard_name == "surface_downward_eastward_stress"
    assert "solver coare35" in outcome[1]
    assert "from the name t2m" in outcome[1]
    assert "56 OK, 4 MISSING" in outcome[1]


def test_cmip_files_with_their_own_heights_calendar_and_bounds(run):
    fields = {
        "U": described(LAND.wind * 3.6, "km/h", "wind_speed", height=10.0),
        "T": described(LAND.theta - 2 * LAPSE_RATE - 273.15, "degC", "air_temperature", height=2.0),
        "G": described(LAND.theta_surface, "K", "surface_temperature"),
    }
    about = {"units": "days since 2000-02-28", "calendar": "360_day", "bounds": "time_bnds"}
    days = np.arange(5.0)
    times = {"time": ("time", days, about), "time_bnds": (("time", "nv"), np.c_[days, days + 1])}
    files = [field.to_dataset(name=name).assign_coords(times) for name, field in fields.items()]
    files.append(described(LAND.z0m, "m", "surface_roughness_length").to_dataset(name="R"))
    outcome = run(files, "--solver bulk --json")
    fluxes = written(outcome)
    assert_recovers(fluxes)
    assert json.loads(outcome[1])["statuses"] == {"OK": 140}
    assert "height" not in fluxes.coords
    assert fluxes.time.encoding["bounds"] == "time_bnds"
    assert str(fluxes.time_bnds.values[1, 1]) == "2000-02-30 00:00:00"


def test_variables_named_by_options_in_files_of_one_time_each(run):
    fields = ground().rename(si10="a", t2m="b", skt="c", fsr="e").drop_attrs()
    fields["a"] = described(fields.a * 100, "m/s")
    options = "--solver bulk --use wind=a --use temperature=b --use surface_temperature=c --z0m e"
    files = [fields.drop_vars("e").isel(time=index) for index in range(5)] + [fields[["e"]]]
    outcome = run(files, f"{options} --use z=10 --use z_theta=2 --units a=cm/s")
    fluxes = written(outcome)
    assert_recovers(fluxes)
    assert_same_coordinates(fluxes, fields)
    assert "it has no units" in outcome[1]


def test_files_that_count_time_from_their_own_start_keep_dates_and_bounds(run):
    fields = ground()
    hours = np.c_[LAND.time - np.timedelta64(1, "h"), LAND.time]
    fields = fields.assign_coords(time_bnds=(("time", "nv"), hours))
    files = [fields.isel(time=slice(2, 5)), fields.isel(time=slice(2))]
    for file, units in zip(
        files, ("minutes since 2020-01-01", "hours since 2019-1-1"), strict=True
    ):
        file["time"].encoding = {"units": units, "bounds": "time_bnds", "dtype": "int32"}
    assert_same_coordinates(written(run(files, "--solver bulk")), fields)


def test_wrf_files_whose_dates_are_no_index(run):
    fields = ground().rename(t2m="T2", skt="TSK", fsr="ZNT", time="Time")
    fields = fields.assign_coords(XTIME=fields.Time.variable.to_base_variable()).drop_vars("Time")
    static, fields = fields[["ZNT"]], fields.drop_vars("ZNT")
    files = [fields.isel(Time=slice(2, 5)), fields.isel(Time=slice(2)), static]
    fluxes = written(run(files, "--solver bulk"))
    assert_recovers(fluxes.rename(Time="time"))
    np.testing.assert_array_equal(fluxes.XTIME, LAND.time)
    assert "overlap" in run([fields, *files], "--solver bulk")[2]


def test_land_fluxes_in_watts(run):
    fields = ground().assign(flsr=described(np.log(LAND.z0m), "~"))
    outcome = run(fields, "--use pressure=90000")
    fluxes = written(outcome)
    assert_recovers(fluxes)
    watts = 90000 / (287.04 * LAND.theta) * 1004.67 * LAND.wtheta
    xr.testing.assert_allclose(fluxes.sensible_heat_flux, watts, atol=1e-5)
    assert not {"latent_heat_flux", "stress_u"} & set(fluxes)
    assert "taken as dry" in outcome[2]


def test_the_heat_flux_of_era5_is_downward_whatever_its_standard_name(run):
    fields, gentle = ground().drop_vars("skt"), LAND.where(LAND.inv_obukhov_length < 0.02)
    watts = gentle.wtheta * 101325 / (287.04 * fields.t2m) * 1004.67
    fields["sshf"] = described(-3600 * watts, "J m**-2", "surface_upward_sensible_heat_flux")
    assert "opposite sign" in run(fields, "--use heat_flux=sshf")[2]
    assert "--accumulation SECONDS" in run(fields)[2]
    assert_recovers(written(run(fields, "--accumulation 3600")), gentle)


@pytest.mark.parametrize(
    "humidity",
    [
        {"q": 0.008793},
        {"mixing_ratio": 0.008871},
        {"dew_point": 285.15},
        {"relative_humidity": 0.5997},
    ],
)
def test_the_four_humidities_agree(humidity):
    # Saturation is 14.03 hPa at 12 C and 23.39 hPa at 20 C, and 0.4 % more in air.
    given = {"temperature": 293.15, "pressure": 1e5} | humidity
    if humidity.keys() & {"dew_point", "relative_humidity"}:
        assert _schemes.relative_humidity(given, 1e5) == pytest.approx(0.5997, rel=2e-3)
    assert _schemes.specific_humidity(given) == pytest.approx(0.008793, rel=2e-3)


def test_a_dew_point_in_celsius_is_invalid_and_not_missing():
    given = {"temperature": 293.15, "pressure": 1e5}
    assert np.isinf(_schemes.specific_humidity(given | {"dew_point": 12.0}))
    assert np.isnan(_schemes.specific_humidity(given | {"dew_point": np.nan}))


def test_what_is_chosen_among_rivals(run, no_tracing):
    sea = era5()
    aloft = described(sea.t2m, "K", "air_temperature").expand_dims(level=[850, 500])
    aloft["level"].attrs["units"] = "hPa"
    rich = sea.assign(skt=sea.sst, u100=sea.u10, v100=sea.v10, t=aloft)
    found = understood(run(rich, "--dry-run --json"))
    assert [found[role] for role in ("solver", "u", "z", "z_q")] == ["coare35", "u10", 10, 2]
    assert (found["latitude"], found["shortwave"]) == ("lat", 150)
    assert "ssrd is a sum" in found["notes"][0]

    found = understood(run(rich, "--dry-run --json --z0m 0.1 --use u=u100 --use v=v100"))
    assert [found[role] for role in ("solver", "surface_temperature", "z")] == [
        "fluxes",
        "skt",
        100,
    ]

    found = understood(run(rich, "--dry-run --json --use sea_temperature=skt --use latitude=none"))
    assert "shortwave" not in found
    assert found["latitude"] == 45
    assert "no cool skin" in found["notes"][0]

    assert "needs temperature" in run(rich.drop_vars("t2m"))[2]


def test_heights_along_dimensions(run, no_tracing):
    fields = ground().rename(si10="wind", t2m="air_temperature")
    fields["wind"] = fields.wind.expand_dims(height=[10.0, 40.0])
    fields["air_temperature"] = fields.air_temperature.expand_dims(height_2=[2.0])
    found = understood(run(fields, "--dry-run --json"))
    assert (found["z"], found["z_theta"]) == ("height", 2)
    assert found["sizes"] == {"height": 2, "time": 5, "lat": 4, "lon": 7}


_G = ground()
_AIR = described(_G.t2m, "K", "air_temperature")
REFUSED = {
    "needs z0m": (_G.drop_vars("fsr"), ""),
    "needs u and v or wind": (_G.rename(si10="u10"), ""),
    "does not tell the height of T": (_G.drop_vars("t2m").assign(T=_AIR), ""),
    "A and B are each air_temperature": (_G.drop_vars("t2m").assign(A=_AIR, B=_AIR), ""),
    "usually at 10 m": (_G.rename(si10="sfcWind").assign_coords(height=2.0), ""),
    "--units si10=UNIT": (_G.assign(si10=described(_G.si10, "Beaufort")), ""),
    "different grids": ([_G.drop_vars("skt"), _G[["skt"]].rename(time="valid_time")], ""),
    "differ in the coordinate lat": ([_G.drop_vars("fsr"), _G[["fsr"]].sortby("lat")], ""),
    "differ in time": ([_G.drop_vars("skt").isel(time=0), _G[["skt"]].isel(time=1)], ""),
    "overlap": ([_G.isel(time=slice(3)), _G.isel(time=slice(2, 5))], ""),
    "differ in the units of t2m": ([_G, _G.assign(t2m=described(_G.t2m, "degC"))], ""),
    "holds no values": (_G.isel(time=slice(0)), ""),
    "neither a number nor a variable": (_G, "--use wind=WS"),
    "--use knows no speed": (_G, "--use speed=si10"),
    "cannot read 'wind'": (_G, "--use wind"),
    "given as both": (_G, "--z0m 1 --use z0m=2"),
    "would not use shortwave": (_G, "--use shortwave=100"),
    "no solver 'louis'": (_G, "--solver louis"),
    "no output 'latent_heat_flux'": (_G, "--variables ustar,latent_heat_flux"),
    "is an input": (_G, "-o ./in0.nc"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_are_one_line_and_leave_no_file(run, tmp_path, message):
    status, _, error = run(*REFUSED[message])
    assert status == 1
    assert message in error.splitlines()[-1]
    assert all(path.name.startswith("in") for path in tmp_path.iterdir())


def test_a_file_of_nothing_but_invalid_points_is_not_written(run, tmp_path):
    status, _, error = run(_G.assign(t2m=described(_G.t2m - 273.15, "K")), "--solver bulk")
    assert status == 1
    assert "140 are INVALID; check the units" in error
    assert [path.name for path in tmp_path.iterdir()] == ["in0.nc"]


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_files_that_lack_their_last_value_are_refused(
    run_cli, tmp_path, no_tracing, form, unlimited
):
    path = tmp_path / "in.nc"
    odd = _G.assign(flag=("time", np.zeros(5, "i1"))).assign_attrs(note="Ålesund", empty="")
    odd.to_netcdf(path, format=form, engine="netcdf4", unlimited_dims=unlimited)
    arguments = "grid", path, "-o", tmp_path / "out.nc", "--dry-run"
    assert run_cli(*arguments)[0] == 0
    path.write_bytes(path.read_bytes()[:-8])
    assert ("cannot be read" if form == "NETCDF4" else "cut short") in run_cli(*arguments)[2]


def test_values_outside_a_stated_valid_range_are_missing(run):
    fields = ground()
    fields["si10"] = fields.si10.where(LAND.lon != 30, 99).assign_attrs(valid_range=[0.0, 50.0])
    fields["t2m"] = fields.t2m.where(LAND.lon != 60, 320).assign_attrs(valid_max=np.int32(10**9))
    fields["t2m"].encoding = {"dtype": "int32", "scale_factor": 2e-8, "add_offset": 285.0}
    fields["t2m"].encoding["_FillValue"] = -(2**31)
    fluxes = written(run(fields, "--solver bulk"))
    gaps = LAND.lon.isin([30, 60])
    assert (fluxes.status == xr.where(gaps, 4, 0)).all()
    assert_recovers(fluxes, LAND.where(~gaps))


def test_a_missing_package_names_its_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask", None)
    assert "jaxsl[dask]" in run([], "in.nc")[2]


def test_termination_removes_the_scratch_file_and_keeps_the_old_result(run, tmp_path, monkeypatch):
    def terminate(message):
        assert message.startswith("Computing fluxes: ")
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("jaxsl.cli._display._LOG_INTERVAL", -1)
    monkeypatch.setattr("jaxsl.cli._display.note", terminate)
    (tmp_path / "out.nc").write_text("earlier")
    assert run(_G, "--solver bulk")[0] == 128 + signal.SIGTERM
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in0.nc", "out.nc"]
    assert (tmp_path / "out.nc").read_text() == "earlier"


_STALLING = """
import sys, time
from jaxsl.cli import _display, _terminal, main
_terminal._keep_compiled_programs = lambda: None
_display._LOG_INTERVAL = -1
_display.note = lambda message: (print(message, flush=True), time.sleep(600))
main(sys.argv[1:])
"""


@pytest.mark.long
def test_a_killed_run_leaves_nothing_under_the_final_name(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    _G.to_netcdf(tmp_path / "in.nc")
    arguments = ["grid", tmp_path / "in.nc", "-o", tmp_path / "out.nc", "--solver", "bulk"]
    with subprocess.Popen(
        [sys.executable, "-c", _STALLING, *arguments], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any(line.startswith("Computing fluxes") for line in process.stdout)
        finally:
            process.kill()
    assert len(list(tmp_path.glob(".partial-*"))) == 1
    assert not (tmp_path / "out.nc").exists()
