"""What formats, flags and site files say of columns, and the names that must not mislead."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tower_files import LAPSE_RATE, assert_same, said, times

import jaxsl

ENDS = pd.date_range("2022-08-01 06:10", periods=4, freq="10min")
MAST = {"WS_3m": 3.0, "WS_12m": 4.0, "T_3m": 15.0, "T_12m": 14.5}


def frame(columns, time="time"):
    return pd.DataFrame({time: ENDS} | columns)


def tower(more, **options):
    return jaxsl.read_profiles(frame(MAST | more), **options)


def toa5(columns):
    table = frame(columns, "TIMESTAMP").to_csv(index=False)
    return f'"TOA5","mast","CR6"\n{table}'


def network(columns):
    stamps = {"TIMESTAMP_END": ENDS.strftime("%Y%m%d%H%M").astype(int)}
    return [frame(MAST, "time_end"), pd.DataFrame(stamps | columns)]


def cf(since="2022-08-01 06:10:00", z_attrs=None, **variables):
    """Each variable is its two levels' values, or one series, and its attributes."""
    variables = {"ws": ([3.0, 4.0], {"standard_name": "wind_speed"})} | variables
    data = {
        name: (("time", "z"), np.broadcast_to(values, (4, 2)), attrs)
        if np.shape(values)[-1] == 2
        else ("time", values, attrs)
        for name, (values, attrs) in variables.items()
    }
    time = ("time", 10 * np.arange(4), {"units": f"minutes since {since}"})
    return xr.Dataset(data, {"time": time, "z": ("z", [3.0, 12.0], z_attrs or {"units": "m"})})


MOMENTS = "v_v_6m T_T_6m u_w_w_6m w_6m_uw w_6m_d w_6m_t w_e_6m q_w_6m w_tc_tc_6m T_6m_trunk"


@pytest.mark.parametrize("name", MOMENTS.split())
def test_moments_and_unknown_words_are_no_means_or_fluxes(name):
    found = tower({name: [0.11, 0.12, 0.13, 0.14]})
    assert_same(found, tower({}))
    assert (found.wind_direction, found.q.size) == (None, 0)


def test_vv_is_a_wind_unless_other_variances_stand_beside_it():
    assert tower({"VV_6m": 3.5}).wind.shape[1] == 3
    assert tower({"vv_6m": 0.5, "uu_6m": 0.6}).wind.shape[1] == 2


def test_an_unknown_word_needs_an_account():
    winds = {"WS_3m": 3.0, "WS_12m": 4.0}
    for temperatures, used in (
        ({"T_3m_wall": 15.0}, 0),
        ({"Tair_3m_Acme": 15.0}, 1),
        ({"T_3m_Acme": 15.0, "RH_3m_Acme": 60.0}, 1),
    ):
        found = jaxsl.read_profiles(frame(winds | temperatures))
        assert found.theta.shape[1] == used
        assert ("`variable` and `height` in a site file" in said(found)) != used


@pytest.mark.parametrize("name", ["Tair_Ch7", "Tair_HMP45", "T109", "Tair_Avg(6)", "Tair sensor 6"])
def test_channels_models_and_indices_are_no_heights(name):
    found = jaxsl.read_profiles(frame({"WS_3m": 3.0, "WS_12m": 4.0, name: 15.0}))
    assert f"no height is known: {name}" in said(found)


def test_upper_and_lower_booms_take_their_own_heights():
    columns = {"Spd_U": 4.0, "Spd_L": 3.0, "Tair_U": 14.0, "Tair_L": 15.0}
    with pytest.raises(jaxsl.InputError, match=r"Spd_U, Spd_L.*height is unknown"):
        jaxsl.read_profiles(frame(columns))
    found = jaxsl.read_profiles(frame(columns | {"height_upper": 5.0, "height_lower": 2.0}))
    assert (found.z_wind[0].tolist(), found.wind[0].tolist()) == ([2, 5], [3, 4])


@pytest.mark.parametrize(
    ("name", "value", "pressure"),
    [
        ("amb_press_Avg", 81.0, 81_000),
        ("PTB110 (hPa)", 810.0, 81_000),
        ("pressure_msl (hPa)", 1013.0, None),
        ("es (hPa)", 17.0, None),
    ],
)
def test_a_barometer_is_known_by_its_unit_and_size(name, value, pressure):
    found = tower({name: value}).pressure
    assert pressure == (None if found is None else found[0])


def test_a_unit_hints_at_a_column_that_is_not_recognised():
    assert "may be air_temperature; set `variable`: Aux 6m (degC)" in said(
        tower({"Aux 6m (degC)": 9})
    )


@pytest.mark.parametrize(
    ("name", "values", "missing"),
    [
        ("H", [80.0, -99.9, -99.9, 85.0], 2),
        ("H", [-12.0, 888.0, 888.0, 888.0], 3),
        ("LE", [120.0, 130.0, 999.9, 110.0], 1),
        ("H", [-98.0, -99.0, -99.0, -101.0], 0),
        ("H", [80.0, 222.0, 150.0, 85.0], 0),
    ],
)
def test_a_code_is_told_from_a_flux_of_the_same_size(name, values, missing):
    found = tower({name: values})
    assert np.isnan(found.wtheta if name == "H" else found.wq).sum() == missing
    assert (f"missing code: {missing}" in said(found)) == bool(missing)


def test_a_barometer_may_read_999():
    for readings in ([999.0] * 4, [999.0, 999.0, 999.0, 998.0]):
        np.testing.assert_array_equal(tower({"P": readings}).pressure, 100 * np.array(readings))


def test_decimal_days_fall_on_the_clock():
    days = np.floor(1e3 * (213 + (37 + np.arange(4)) / 144)) / 1e3
    found = jaxsl.read_profiles(pd.DataFrame({"Year": 2022, "DOY": days} | MAST))
    np.testing.assert_array_equal(found.time, ENDS)


def test_full_times_need_no_column_of_dates():
    np.testing.assert_array_equal(tower({"Date": "2022-08-01", "hour": 6}).time, ENDS)


@pytest.mark.parametrize(
    ("form", "rows"), [("%y%m%d %H%M%S", "050102,000500"), ("%y%j %H.%M", "05002,00.05")]
)
def test_a_time_format_keeps_its_zeros(read, form, rows):
    found = read(f"d,c,WS_2m,WS_8m\n{rows},3,4\n", time=["d", "c"], time_format=form)
    np.testing.assert_array_equal(found.time, times("2005-01-02T00:05"))


def test_a_legend_is_no_row_of_names(read):
    text = "Col 1: day\nCol 2: WS_2m\nCol 3: WS_8m\n" + "100 3.0 4.0\n101 3.1 4.1\n"
    with pytest.raises(jaxsl.InputError, match=r"no row of names.*`names`"):
        read(text)
    assert read(text, names=["doy", "WS_2m", "WS_8m"]).wind.tolist() == [[3, 4], [3.1, 4.1]]


SMET = """SMET 1.1 ASCII
[HEADER]
altitude = 2000
nodata = -77
tz = +01
fields = timestamp TA@2 RH@2 VW@2 VW@6 VW_MAX HS
units_offset = 0 273.15 0 0 0 0 0
units_multiplier = 1 1 0.01 0.1 0.1 0.1 1
[DATA]
2022-02-01T01:00 -5 80 30 40 70 1.2
2022-02-01T02:00 -77 80 31 -77 70 1.2
"""


def test_smet_gives_names_scales_codes_zone_and_elevation(save):
    sonic = pd.DataFrame({"time_utc": times("2022-02-01T00", "2022-02-01T01"), "ustar": 0.2})
    found = jaxsl.read_profiles([save(SMET), sonic])
    np.testing.assert_allclose(found.wind, [[3, 4], [3.1, np.nan]])
    np.testing.assert_allclose(found.theta[:, 0], [268.15 + 2 * LAPSE_RATE, np.nan])
    # Saturation over water at -5 degC is 4.22 hPa, and the standard atmosphere has 795 hPa.
    assert found.q[0, 0] == pytest.approx(0.622 * 0.8 * 4.22 / 795, rel=0.01)
    assert (found.wtheta.size, found.ustar.tolist()) == (0, [[0.2], [0.2]])


def test_nrg_analog_channels_go_by_unit_and_description(read):
    history = "Channel:\t13\nDescription:\tNRG T60\nChannel:\t14\nDescription:\tSoil probe\n"
    names = "Ch1_Anem_30.00m_W_Avg_m/s Ch2_Anem_50.00m_W_Avg_m/s Ch13_Analog_2.00m_N_Avg_F"
    names += " Ch14_Analog_1.00m_N_Avg_C Ch15_Analog_2.00m_N_Avg_kPa"
    table = frame(dict(zip(names.split(), (5.0, 6.0, 32.0, 9.0, 90.0), strict=True)))
    found = read(f"{history}Data\n{table.to_csv(sep=chr(9), index=False)}")
    assert found.theta[0] == pytest.approx([273.15 + 2 * LAPSE_RATE])
    assert found.pressure[0] == 90_000


@pytest.mark.parametrize(
    ("items", "speeds", "direction"),
    [
        ((3.5, 3.3, 20.0, 9.0), [3.5], 20),
        ((3.5, 20.0, 9.0), [3.5], 20),
        ((3.5, 20.0), [3.5], None),
        ((60.0, 9.0), [], None),
    ],
)
def test_the_options_of_wind_vector(read, items, speeds, direction):
    found = read(toa5(MAST | {f"WS_20m_WVc({i})": value for i, value in enumerate(items, 1)}))
    assert found.wind[0, 2:].tolist() == speeds
    assert direction == (None if found.wind_direction is None else found.wind_direction[0])


def test_campbells_flux_tables(read):
    found = read(
        toa5(MAST | {"Hs_Avg": 130.0, "LE_wpl": 300.0, "WD_DU_WVT": 75.0, "WD_SDU_WVT": 9.0})
    )
    assert (found.sensors["wtheta"], found.sensors["wtheta_v"]) == ((), ("Hs_Avg",))
    assert (found.sensors["wq"], found.wind_direction[0]) == (("LE_wpl",), 75)
    graded = read(toa5(MAST | {"H": 100.0, "H_QC": [1, 2, 5, 9]}))
    assert np.isnan(graded.wtheta[:, 0]).tolist() == [False, False, False, True]


def test_network_flags_counts_and_filled_gaps():
    files = network(
        {"USTAR_1_1_1": 0.3, "TAU_SSITC_TEST_1_1_1": [0, 1, 2, -9999], "WD_2": 90.0, "WD_2_N": 3}
        | {"LE_F_MDS": 200.0, "LE_F_MDS_QC": [0, 1, 0, 3], "H_PI_F": 100.0, "H_CORR": 130.0}
    )
    found = jaxsl.read_profiles(files)
    assert np.isnan(found.ustar[:, 0]).tolist() == [False, False, True, False]
    assert np.isnan(found.wq[:, 0]).tolist() == [False, True, False, True]
    assert (found.wind_direction[0], found.sensors["wtheta"]) == (90, ("H_PI_F",))
    assert re.search(r"LE_F_MDS: values gap-filled .*left out .*: 2", said(found))
    assert "H_PI_F is gap-filled, and no flag tells" in said(found)
    kept = jaxsl.read_profiles(files, keep_flagged=True)
    assert np.isfinite([kept.ustar, kept.wq]).all()


@pytest.mark.parametrize(
    ("flags", "lost"), [([0, 1, 2, 2], 2), ([1, 2, 5, 3], 1), ([2, 5, 6, 9], 1)]
)
def test_eddypro_discards_the_last_grade_of_its_policy(flags, lost):
    fluxes = frame({"u*": 0.3, "qc_Tau": flags, "LE": 90.0, "qc_LE": 0})
    found = jaxsl.read_profiles([frame(MAST), fluxes])
    assert (np.isnan(found.ustar).sum(), np.isnan(found.wq).sum()) == (lost, 0)


@pytest.mark.parametrize(
    ("attrs", "codes"),
    [
        ({"flag_values": [1, 3, 4], "flag_meanings": "good suspect bad_data"}, [1, 3, 4, 1]),
        ({"flag_masks": [1, 2], "flag_meanings": "heated sensor_failed"}, [0, 1, 3, 0]),
        ({"bit_1_assessment": "Indeterminate", "bit_3_assessment": "Bad"}, [0, 1, 5, 0]),
        ({"long_name": "Quality check results on field: speed"}, [0, 0, 4, 0]),
    ],
)
def test_netcdf_flags(attrs, codes):
    wind = ([3.0, 4.0], {"standard_name": "wind_speed", "ancillary_variables": "state"})
    flags = np.column_stack([np.full(4, codes[0]), codes])
    found = jaxsl.read_profiles(cf(ws=wind, state=(flags, attrs)))
    assert np.argwhere(np.isnan(found.wind)).tolist() == [[2, 1]]


@pytest.mark.parametrize(
    "since",
    [
        "2022-08-01 00:10:00 -6:00",
        "2022-08-01 06:10:00 0:00",
        "2022-08-01T11:40+05:30",
        "2022-08-01 06:10",
    ],
)
def test_cf_times_are_in_utc(since):
    local = pd.DataFrame({"time (UTC+02:00)": ENDS + pd.Timedelta("2h"), "ustar": 0.3})
    np.testing.assert_array_equal(jaxsl.read_profiles([cf(since), local]).time, ENDS)


def test_cf_potential_temperature_is_brought_to_the_ground():
    dataset = cf(th=([300.0, 300.0], {"standard_name": "air_potential_temperature"}))
    assert "refers to 1000 hPa" in said(jaxsl.read_profiles(dataset))
    found = jaxsl.read_profiles(dataset.assign(P=("time", np.full(4, 700.0))))
    np.testing.assert_allclose(found.theta, 300 * 0.7 ** (2 / 7), rtol=1e-4)


@pytest.mark.parametrize(
    "attrs",
    [{"standard_name": "height_above_geopotential_datum"}, {"long_name": "height above sea level"}],
)
def test_heights_above_another_datum_are_refused(attrs):
    with pytest.raises(jaxsl.InputError, match="height is unknown"):
        jaxsl.read_profiles(cf(z_attrs=attrs | {"units": "m"}))


@pytest.mark.parametrize(
    ("methods", "used"),
    [
        ("time: mean (interval: 1 s comment: no maximum) area: mean where sea_ice", True),
        ("z: time: mean", True),
        ("time: mean (interval: 3 s) time: maximum", False),
        ("time: variance", False),
    ],
)
def test_cell_methods(methods, used):
    other = ([5.0, 6.0], {"standard_name": "wind_speed", "cell_methods": methods})
    assert jaxsl.read_profiles(cf(other=other)).wind.shape[1] == 2 + 2 * used


@pytest.mark.parametrize(
    ("units", "value"), [("0.001", 6), ("10^-3 kg kg-1", 6), ("1e-6", 6000), ("0.1 g/kg", 60)]
)
def test_units_that_start_with_a_number(units, value):
    humidity = ([value, value], {"standard_name": "specific_humidity", "units": units})
    np.testing.assert_allclose(jaxsl.read_profiles(cf(hum=humidity)).q, 0.006)


def test_patterns_flags_and_codes_in_a_site_file():
    table = frame({"cup_a": [36, 1, 36, 36], "cup_b": 72, "cup_b_std": 9, "z_a": 2, "z_b": 8})
    table = table.assign(
        ok_a=["G", "G", "ice", None], ok_b="G", T_2m=[1, 1, 1, 5], state=[0, 4, 0, 0]
    )
    cups = {"variable": "wind_speed", "unit": "km/h", "height": "z_*", "flag": "ok_*", "keep": "G"}
    columns = {
        "cup_*": cups,
        "cup_a": {"missing": 1},
        "T_?m": {"flag": "state", "discard": 4, "offset": 2},
    }
    found = jaxsl.read_profiles(table, columns=columns)
    np.testing.assert_allclose(found.wind.T, [[10, np.nan, np.nan, 10], [20] * 4])
    np.testing.assert_allclose(
        found.theta[:, 0] - 273.15 - 2 * LAPSE_RATE, [3, np.nan, 3, 7], atol=1e-5
    )
    assert found.z_wind[0].tolist() == [2, 8]


def test_format_1_has_no_patterns_and_u_star_is_none():
    with pytest.raises(jaxsl.InputError, match="needs format = 2"):
        tower({}, site={"format": 1, "columns": {"WS_*": {"unit": "knots"}}})
    columns = {"u*": {"variable": "ignore"}, "u3": {"height": 3}}
    assert jaxsl.read_profiles(frame({"u3": 3, "u9": 4}), columns=columns).wind.shape == (4, 2)


def test_heights_follow_the_snow():
    snow = {"depth": {"variable": "snow_depth", "unit": "cm"}}
    found = tower({"depth": [100, np.nan, 200, 320]}, columns=snow)
    np.testing.assert_allclose(found.z_wind.T, [[2, 1.5, 1, np.nan], [11, 10.5, 10, 8.8]])
    assert np.isnan(found.wind[3, 0])
    assert found.theta[0, 0] == pytest.approx(288.15 + 2 * LAPSE_RATE)


def neutral(**changes):
    """Nearly neutral log profiles, with a heat flux that runs down its weak gradient."""
    ustar, sign = np.linspace(0.4, 0.7, 12), np.tile([1, -1], 6)
    columns = {f"WS_{z}m": ustar / 0.4 * np.log(z / 0.03) for z in (10, 12, 20)}
    columns |= {f"theta_{z}m": 290 - 0.1 * sign * np.log(z) for z in (10, 20)}
    table = pd.DataFrame(columns | {"ustar": ustar, "wT": 0.04 * sign * ustar, "P": 1010.0})
    return table.assign(**{name: change(table[name]) for name, change in changes.items()})


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        ({"wT": np.negative}, "check wT: .*scale = -1"),
        ({"WS_20m": lambda u: 0.8 * u}, "check WS_20m: the wind falls with height"),
        ({"WS_12m": lambda u: 1.94 * u}, "check WS_12m: it is 2 times WS_10m.*`unit`"),
        ({f"WS_{z}m": lambda u: 1.94 * u for z in (10, 12, 20)}, "check ustar: it is 0.52 times"),
        ({"theta_20m": lambda t: t + 9}, "check theta_20m: .*`offset`"),
        ({"ustar": lambda u: u.mask(u > 0.6, 4.5)}, "check ustar: 4.5 recurs exactly.*`missing`"),
    ],
)
def test_the_physics_across_columns(changes, finding):
    assert re.search(finding, said(jaxsl.read_profiles(neutral(**changes))))


def test_a_sound_tower_passes_the_checks_unless_its_pressure_is_of_sea_level():
    assert "check" not in said(jaxsl.read_profiles(neutral(), elevation=20))
    assert "reduced to sea level" in said(jaxsl.read_profiles(neutral(), elevation=1500))


def test_a_column_of_flags_is_no_measurement_whatever_its_name(read):
    text = "WS_2m,WS_8m,WQ\n3,4,0\n3,5,0\n"
    assert read(text, columns={"WS_2m": {"flag": "WQ"}}).wq.size == 0


def test_a_second_sensor_and_a_plots_name_give_no_height():
    table = pd.DataFrame({"WS_4m": [2.0], "WS_10m": 3.0, "SWC_FF1_0.30_1": 24.0})
    assert jaxsl.read_profiles(table).wind.shape == (1, 2)
    with pytest.raises(jaxsl.InputError, match="height is unknown"):
        jaxsl.read_profiles(table.assign(Temperature_Avg=14.0, Temperature2_Avg=14.1))
