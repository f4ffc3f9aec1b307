"""Each kind of fault, in the wind of a tower, a buoy, a sonic and a grid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsl

pytestmark = pytest.mark.usefixtures("compile_module_quickly")

SIZE = 24
TIMES = pd.date_range("2021-03-04 05:00", periods=SIZE, freq="s", unit="ns")
WIND, NOISE = np.random.default_rng(0).uniform([[3], [0]], [[8], [1]], (2, SIZE)).round(2)
THIRD = np.arange(SIZE) == 2
NEUTRAL_SKIN = 290 + 2 * 9.81 / 1004.67
# Each reader has its name for the wind, and its other variables.
COLUMNS = {
    "tower": ("WS_10m", {"WS_2m": NOISE + 1, "T_2m": NOISE - 5}),
    "sea": ("wspd", {"ta": NOISE - 5, "rh": 80.0, "sst": 3.0, "zu": 4.0, "zt": 3.0}),
    "sonic": ("u", {"v": NOISE, "w": NOISE[::-1], "Ts": NOISE - 5}),
    "grid": ("si10", {"t2m": 290.0, "skt": NEUTRAL_SKIN}),
}


def in_utc(times, hours):
    return pd.DatetimeIndex(times) - pd.Timedelta(hours=hours or 0)


@pytest.fixture
def wind_of(run_cli, tmp_path, monkeypatch):
    """The wind in m/s that a reader finds in a file, in the order of time."""
    monkeypatch.setattr("jaxsl.grid._kernel.BLOCK", SIZE)

    def on_a_grid(path, site):
        options = ["--solver", "bulk", "--z0m", 0.1, "--site", site]
        status, _, error = run_cli("grid", path, "-o", tmp_path / "out.nc", *options)
        if status:
            raise jaxsl.InputError(error.splitlines()[-1])
        out = xr.load_dataset(tmp_path / "out.nc").squeeze()
        return out.ustar.values * np.log(10 / 0.1) / 0.4, out.time.values

    def read(kind, path, site=""):
        (site_file := tmp_path / "site.toml").write_text(site.replace("WIND", COLUMNS[kind][0]))
        if kind == "tower":
            obs = jaxsl.read_profiles(path, site=site_file)
            zone = next((note for note in obs.notes if "in UTC+" in note), "UTC+0")
            wind, times = obs.wind[:, 1], in_utc(obs.time, int(zone.split("UTC+")[1][:2]))
        elif kind == "sea":
            record = jaxsl.read_sea(path, site=site_file)
            wind, times = record.inputs["wind"].values, in_utc(record.time, record.utc_offset)
        elif kind == "sonic":
            record = jaxsl.read_sonic(path, site=site_file)
            wind = record.channels["u"][0]
            times = in_utc(record.start[0] + (TIMES - TIMES[0]).values, record.utc_offset)
        else:
            wind, times = on_a_grid(path, site_file)
        np.testing.assert_array_equal(np.sort(times), TIMES)
        return np.asarray(wind)[np.argsort(times)]

    return read


def netcdf(path, kind, wind=WIND, flag=None, since="2021-03-04 05:00:00", step=1, **attrs):
    name, others = COLUMNS[kind]
    data = {key: ("time", np.broadcast_to(values, SIZE)) for key, values in others.items()}
    data[name] = ("time", wind, {"units": "m s-1"} | attrs)
    if flag is not None:
        data["verdict"] = ("time", np.where(THIRD, *flag[:2]).astype("i1"), flag[2])
    clock = ("time", np.arange(SIZE), {"units": f"seconds since {since}"})
    fields = xr.Dataset(data, {"time": clock}).isel(time=slice(None, None, step))
    (fields.expand_dims(["y", "x"], [1, 2]) if kind == "grid" else fields).to_netcdf(path)
    return path


def flagged(bad, good, **attrs):
    return {"flag": (bad, good, attrs), "ancillary_variables": "verdict"}


def coded(code):
    return {"wind": np.where(THIRD, code, WIND)}


OWN_FLAG = "[columns]\nWIND = { flag = 'verdict', keep = [5] }"
GOOD_OR_BAD = flagged(4, 1, flag_values=[1, 4], flag_meanings="good_data bad_data")
# Each fault has the file's changes, a site file, and whether the third wind is lost.
FAULTS = {
    "flag values": (GOOD_OR_BAD, "", True),
    "flag bits": (flagged(3, 1, flag_masks=[1, 2], flag_meanings="heated out_of_range"), "", True),
    "passed tests": (flagged(1, 0, flag_masks=[1], flag_meanings="spike_test_passed"), "", False),
    "flags kept": (GOOD_OR_BAD, "keep_flagged = true", False),
    "a site's flag": (flagged(6, 5), OWN_FLAG, True),
    "a declared fill": (coded(-1.0) | {"missing_value": -1.0}, "", True),
    "a usual fill": (coded(-9999.0), "", True),
    "a lone 99.9": (coded(99.9), "", True),
    "a site's fill": (coded(17.0), "missing = [17]", True),
    "a valid range": (coded(17.0) | {"valid_range": [0.0, 15.0]}, "", True),
    "a zone": ({"since": "2021-03-04 15:00:00 +10:00"}, "", False),
    "newest first": ({"step": -1}, "", False),
    "knots": ({"wind": WIND * 3600 / 1852, "units": "knots"}, "", False),
    "a unit in words": ({"wind": WIND * 0.06, "units": "kilometers minute-1"}, "", False),
    "a site's unit": ({"wind": WIND * 3.6}, "[columns]\nWIND = { unit = 'km/h' }", False),
    "a typographic unit": ({"wind": WIND * 3.6, "units": "km·h⁻¹"}, "", False),
}


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_netcdf(wind_of, tmp_path, kind, fault):
    changes, site, is_lost = FAULTS[fault]
    found = wind_of(kind, netcdf(tmp_path / "in.nc", kind, **changes), site)
    np.testing.assert_allclose(found, np.where(THIRD & is_lost, np.nan, WIND), 1e-4)


@pytest.mark.parametrize("kind", COLUMNS)
def test_what_cannot_be_read_is_refused_by_name(wind_of, tmp_path, kind):
    with pytest.raises(jaxsl.InputError, match=f"{COLUMNS[kind][0]}.*furlongs"):
        wind_of(kind, netcdf(tmp_path / "in.nc", kind, units="furlongs"))
    with pytest.raises(jaxsl.InputError, match=r"names a (column|variable)"):
        wind_of(kind, netcdf(tmp_path / "in.nc", kind), "[columns]\nWINDx = { unit = 'mph' }")
    if kind != "tower":  # A fit screens a dead sensor.
        with pytest.raises(jaxsl.InputError, match=f"(of|in) {COLUMNS[kind][0]}"):
            wind_of(kind, netcdf(tmp_path / "in.nc", kind, WIND * np.nan))


def _saved(table, **options):
    return table.to_csv(index=False, **options).encode()


def _with(table, column, values):
    return _saved(table.assign(**{column: values}))


def _third(table, cell):
    return _with(table, table.columns[1], np.where(THIRD, cell, WIND.astype(str)))


TEXTS = {
    "a word for a flag": lambda t: _with(t, f"{t.columns[1]}_flag", np.where(THIRD, "bad", "ok")),
    "MM": lambda t: _third(t, "MM"),
    "a typographic fill": lambda t: _third(t, "−9999"),
    "typographic signs": lambda t: _saved(t).decode().replace(",-", ",−").encode(),
    "a zone": lambda t: _with(t, "time", (TIMES + pd.Timedelta("10h")).astype(str) + "+10:00"),
    "newest first": lambda t: _saved(t[::-1]),
    "a unit in the name": lambda t: _saved(
        t.assign(**{t.columns[1]: WIND * 3.6}).rename(
            columns={t.columns[1]: f"{t.columns[1]} (km/h)"}
        )
    ),
    "a German spreadsheet": lambda t: (
        "Meßdaten\n\n".encode("cp1252")
        + _saved(t, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S", lineterminator="\r\n")
    ),
    "UTF-16 and tabs": lambda t: _saved(t, sep="\t").decode().encode("utf-16"),
}


@pytest.mark.parametrize("kind", ["tower", "sea", "sonic"])
@pytest.mark.parametrize("fault", TEXTS)
def test_a_fault_in_text(wind_of, save, kind, fault):
    name, others = COLUMNS[kind]
    path = save(TEXTS[fault](pd.DataFrame({"time": TIMES, name: WIND, **others})))
    is_lost = fault in [*TEXTS][:3]
    found = wind_of(kind, path, "date_order = 'dmy'")
    np.testing.assert_allclose(found, np.where(THIRD & is_lost, np.nan, WIND))
