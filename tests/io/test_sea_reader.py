"""The files of ships and buoys, in the layouts of their own specifications."""

import io
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxsl import InputError, read_sea

HEIGHTS = {"z": 4, "z_theta": 3}
NAN = np.nan


def table(**more):
    return pd.DataFrame({"wspd": [5.0, 6, 7], "ta": 20.0, "rh": 80.0, "sst": 21.0} | more)


def dataset(**more):
    """Each further variable is its value and its attributes."""
    fields = table().set_index(pd.date_range("2021", periods=3, freq="h", name="time")).to_xarray()
    return fields.assign({k: ("time", np.resize(v, 3), attrs) for k, (v, attrs) in more.items()})


def assert_inputs(record, **expected):
    for role, values in expected.items():
        assert_allclose(record.inputs[role].values, values, 1e-5, err_msg=role)


@pytest.mark.parametrize(
    "text",
    [
        "#YY  MM DD hh mm WDIR WSPD WVHT   DPD   PRES  ATMP  WTMP  DEWP PTDY\n"
        "#yr  mo dy hr mn degT m/s     m   sec    hPa  degC  degC  degC  hPa\n"
        "1998 02 21 03 00  110  3.1   MM    MM  999.0  -1.0   5.0  -4.0 +0.5\n"
        "1998 02 21 02 00   MM   MM  2.6    14     MM    MM   5.1    MM   MM\n",
        "YY MM DD hh WD   WSPD WVHT  DPD   BAR    ATMP  WTMP  DEWP\n"
        "98 02 21 03 110 03.1 99.00 99.00 0999.0 -01.0  05.0 -04.0\n"
        "98 02 21 02 999 99.0 02.60 14.00 9999.0 999.0  05.1 999.0\n",
    ],
    ids=["real-time", "historical"],
)
def test_ndbc(save, text):
    record = read_sea(save(text), use=HEIGHTS)
    assert (record.time[0], record.utc_offset) == (np.datetime64("1998-02-21T03:00"), 0)
    assert_inputs(record, wind=[3.1, NAN], pressure=[99900, NAN], temperature=[272.15, NAN])
    assert_inputs(record, dew_point=[269.15, NAN], peak_period=[NAN, 14], wave_height=[NAN, 2.6])


@pytest.fixture
def samos(tmp_path):
    speed, watts = "meter second-1", "watts meter-2"
    variables = {
        "time": ([16870896, 16870897, 16870898], "minutes since 1-1-1980 00:00 UTC", "time", 0),
        "lat": (-44.5, "degrees (+N)", "latitude", 0),
        "lon": (235.5, "degrees (+E)", "longitude", 0),
        "PL_WSPD": (12, speed, "platform relative wind speed", 20),
        "SPD": ([8, -8888, 9], speed, "earth relative wind speed", 20),
        "SPD2": (7, speed, "earth relative wind speed 2", 18),
        "P": (1010, "millibar", "atmospheric pressure", 16),
        "T": (12, "celsius", "air temperature", 15),
        "T2": (13, "celsius", "air temperature 2", -9999),
        "RH": (80, "percent", "relative humidity", 14),
        "TS": (13, "celsius", "sea temperature", -5),
        "RAD_SW": (400, watts, "shortwave atmospheric radiation", 20),
        "RAD_LW": (350, watts, "longwave atmospheric radiation", 20),
        "RRATE": (0.01, "millimeter minute-1", "rain rate", 20),
    }
    with netCDF4.Dataset(tmp_path / "ship.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 3)
        file.createDimension("f_string", len(variables))
        for index, (name, (values, units, long_name, z)) in enumerate(variables.items(), 1):
            variable = file.createVariable(name, "i4" if name == "time" else "f4", ["time"])
            variable[:] = values
            variable.setncatts({"units": units, "long_name": long_name, "qcindex": index})
            variable.setncatts({"height": z} if z else {})
        file["P"].mslp_indicator = "at sensor height"
        letters = np.full((3, len(variables)), b"Z")
        letters[1:, 7] = b"G", b"K"
        file.createVariable("flag", "S1", ["time", "f_string"])[:] = letters
    return tmp_path / "ship.nc"


def test_samos(samos):
    record = read_sea(samos, warm_layer=True)
    assert_inputs(record, wind=[8, NAN, 9], temperature=[285.15, 285.15, NAN], rain=0.6)
    assert_inputs(record, z=20, z_theta=15, z_q=14, sea_depth=5, latitude=-44.5, longitude=235.5)
    assert_inputs(record, day=28.9 + np.arange(3) / 1440, shortwave=400, longwave=350)
    assert_allclose(record.inputs["pressure"].values, 101000 + 16 * 1.22 * 9.81, atol=3)


def test_a_ship_is_inspected_as_one_and_its_site_file_reads_the_same(samos, run_cli, tmp_path):
    status, output, _ = run_cli("inspect", samos, "-o", tmp_path / "site.toml")
    assert (status, "ready for jaxsl sea" in output) == (0, True)
    expected = {role: each.values for role, each in read_sea(samos).inputs.items()}
    assert_inputs(read_sea(samos, site=tmp_path / "site.toml"), **expected)


def test_oceansites_takes_the_shallowest_thermometer_with_its_own_flags():
    def variable(values, units, name, level):
        shaped = np.tile(np.atleast_1d(values), (3, 1))
        return ("TIME", level), shaped, {"units": units, "standard_name": name}

    fields = xr.Dataset(
        {
            "WSPD": variable(5.0, "meters/second", "wind_speed", "HEIGHT"),
            "AIRT": variable(25.0, "degree_Celsius", "air_temperature", "HEIGHT"),
            "RELH": variable(80.0, "percent", "relative_humidity", "HEIGHT"),
            "TEMP": variable([20.0, 27.0], "degree_Celsius", "sea_water_temperature", "DEPTH"),
            "TEMP_QC": (("TIME", "DEPTH"), [[4, 1], [1, 3], [1, 2]]),
        },
        {
            "TIME": ("TIME", [25000.0, 25001, 25002], {"units": "days since 1950-01-01T00:00:00Z"}),
            "DEPTH": ("DEPTH", [10.0, 1.0], {"units": "meters", "positive": "down"}),
            "HEIGHT": ("HEIGHT", [3.0], {"units": "meters", "standard_name": "height"}),
            "LATITUDE": ("LATITUDE", [2.0], {"units": "degrees_north"}),
        },
        {"data_type": "OceanSITES time-series data"},
    )
    assert_inputs(read_sea(fields), sea_temperature=[300.15, NAN, 300.15], z=3, latitude=2)


def test_the_series_of_one_point_of_era5():
    text = "valid_time,u10,v10,t2m,d2m,sst,msl,ssrd\n2020-01-01 00:00,-3,4,290,285,291,100900,1e6\n"
    record = read_sea(pd.read_csv(io.StringIO(text)))
    assert_inputs(record, u=-3, v=4, dew_point=285, z=10, z_q=2, sea_level_pressure=100900)
    assert any("shortwave is assumed, but ssrd" in note for note in record.notes)


@pytest.mark.parametrize(
    ("name", "value", "role", "expected"),
    [
        ("rain (mm/min)", 0.1, "rain", 6),
        ("rain [in/hr]", 0.1, "rain", 2.54),
        ("sw_dn (kW/m2)", 0.3, "shortwave", 300),
        ("pres_kPa", 99, "pressure", 99000),
        ("bar", 1001, "pressure", 100100),
        ("lat (°S)", 35, "latitude", -35),
    ],
)
def test_stated_units_are_converted(name, value, role, expected):
    assert_inputs(read_sea(table(**{name: value}), use=HEIGHTS), **{role: expected})


@pytest.mark.parametrize("name", ["rain (mm)", "lw (langley/min)", "pressure (kPa)"])
def test_a_stated_unit_is_never_replaced(name):
    with pytest.raises(InputError, match="--units"):
        read_sea(table(**{name: 1000.0}), use=HEIGHTS)


@pytest.mark.parametrize(
    ("name", "role", "values"),
    [
        ("wspd (knots)", "wind", [40, 99, 60]),
        ("ta", "temperature", [20, -9.9, 21]),
        ("sst", "sea_temperature", [5, 99.9, 5]),
        ("rh", "relative_humidity", [80, 555, 81]),
    ],
)
def test_fill_values(name, role, values):
    fields = table().drop(columns=name.split()[0]).assign(**{name: values})
    assert np.isnan(read_sea(fields, use=HEIGHTS).inputs[role].values).tolist() == [0, 1, 0]


def test_flags_that_are_not_explained_or_only_doubt_are_reported():
    record = read_sea(table(wspd_qc=[1, 4, 3]), use=HEIGHTS)
    assert_inputs(record, wind=[5, NAN, 7])
    assert "only 4 is taken for bad" in record.notes[0]
    meanings = {"flag_values": [1, 3, 4], "flag_meanings": "PASS SUSPECT FAIL"}
    record = read_sea(dataset(wspd_qc=([1, 4, 3], meanings)), use=HEIGHTS)
    assert_inputs(record, wind=[5, NAN, 7])
    assert "doubts, kept: 1" in record.notes[1]


@pytest.mark.parametrize(
    ("attrs", "is_skin"),
    [
        ({"standard_name": "sea_surface_skin_temperature"}, True),
        ({"long_name": "Radiometric sea surface temperature"}, True),
        ({"standard_name": "sea_surface_subskin_temperature"}, False),
        ({"long_name": "sub-skin temperature"}, False),
    ],
)
@pytest.mark.parametrize("use", [{}, {"sea_temperature": "sst"}])
def test_a_skin_is_not_cooled_again(attrs, is_skin, use):
    record = read_sea(dataset(sst=(21.0, attrs)), use=HEIGHTS | use)
    assert record.cool_skin != is_skin
    assert read_sea(dataset(sst=(21.0, attrs)), use=HEIGHTS | use, cool_skin=True).cool_skin


def test_standard_names_count_and_columns_that_might_serve_are_named():
    fields = dataset(
        A=(0.99, {"standard_name": "air_pressure", "units": "bar"}),
        B=(1e-4, {"standard_name": "precipitation_flux", "units": "kg m-2 s-1"}),
        pyranometer=(300.0, {}),
        lw_up=(420.0, {}),
    )
    record = read_sea(fields, use=HEIGHTS)
    assert_inputs(record, pressure=99000, shortwave=150)
    assert [note.split()[0] for note in record.notes] == ["shortwave", "rain"]
    assert "pyranometer may" in record.notes[0] and "B may" in record.notes[1]


def test_an_empty_column_gives_way_or_is_named():
    record = read_sea(table(rh=NAN, dewp=15.0, rain=NAN), use=HEIGHTS)
    assert_inputs(record, dew_point=288.15)
    assert record.notes == ["rain is not used, as every value of rain is missing"]
    with pytest.raises(InputError, match="every value of rh is missing"):
        read_sea(table(rh=NAN), use=HEIGHTS)


def test_a_site_file_of_format_3_stays_readable():
    fields = table(lat=10.0).rename(columns={"wspd": "cups", "sst": "hull"}).assign(ok=[1, 0, 1])
    record = read_sea(fields, site=Path(__file__).parent / "samples" / "site_format_3.toml")
    assert_inputs(record, wind=np.array([5, NAN, 7]) / 3.6, sea_temperature=293.65, latitude=-41.25)
    assert_inputs(record, z=4.1, z_theta=3.7)


SUNNY = {"sw_dn": 0.0, "lw_dn": 400.0, "lat": 0.0, "lon": 0.0, "ztsg": 1.0}


@pytest.mark.parametrize(
    ("clock", "order"),
    [
        ({"year": 2021, "month": 3, "day": [2, 1, 1, 2], "hour": [5, 9, 8, 4]}, [2, 1, 3, 0]),
        ({"jd": [80.5, 80.5, 80.4, 80.4], "station": [*"abab"]}, [2, 0, 3, 1]),
        ({"jd": [80.4, 80.5, 80.4, 80.5]}, [0, 1, 2, 3]),
        ({"day": 80, "hour": [3, 2, 1, 0]}, [3, 2, 1, 0]),
    ],
)
def test_the_warm_layer_takes_each_platform_in_order_of_time(clock, order):
    fields = pd.DataFrame(clock | SUNNY | table().iloc[0].to_dict())
    record = read_sea(fields.assign(wspd=[0, 1, 2, 3]), use=HEIGHTS, warm_layer=True)
    assert record.order.tolist() == record.arguments["wind"].tolist() == order


def test_every_role_is_found_under_its_own_name():
    values = {"wind": 5, "temperature": 290, "q": 0.008, "sea_temperature": 291, "pressure": 1e5}
    values |= {"z": 4, "z_theta": 3, "z_q": 2, "shortwave": 300, "longwave": 350, "latitude": 10}
    values |= {"longitude": 20, "boundary_layer_height": 700, "salinity": 30, "phase_speed": 9}
    values |= {"wave_height": 2, "rain": 1, "sea_depth": 3, "day": 80.5}
    assert_inputs(read_sea(pd.DataFrame([values]), warm_layer=True), **values)
