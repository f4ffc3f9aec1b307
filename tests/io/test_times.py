"""Dates, and files joined on time."""

import numpy as np
import pandas as pd
import pytest
from tower_files import said, times

import jaxsl


def stamped(*stamps, name="time", columns="WS_2m,WS_10m"):
    return f"{name},{columns}\n" + "".join(f"{s},{i + 1},{i + 2}\n" for i, s in enumerate(stamps))


def series(start, step, name="time", **columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({name: pd.date_range(start, periods=count, freq=step), **columns})


@pytest.mark.parametrize(
    "stamps",
    [
        ("2020-06-13 23:30", "2020-06-13 24:00"),
        ("2020-06-13T23:30:00Z", "2020-06-14T00:00:00Z"),
        ("2020-06-13 23:30+01:00", "2020-06-14 01:00+02:00"),
        ("6/13/20 11:30 PM", "6/14/20 12:00 AM"),
        ("13.06.2020 23:30", "14.06.2020"),
        ("13/6/2020 23:30", "14/6/2020 0:00"),
        ("23:30 13/06/2020", "00:00 14/06/2020"),
        ("20200613 2330", "20200614 0000"),
        ("Sat Jun 13 23:30:00 2020", "Sun Jun 14 00:00:00 2020"),
        ("1592091000", "1592092800"),
        ("43995.9791667", "43996"),
    ],
)
def test_ways_to_write_two_times(read, stamps):
    found = read(stamped(*stamps))
    np.testing.assert_array_equal(found.time, times("2020-06-13T23:30", "2020-06-14"))


@pytest.mark.parametrize("day", ["20 Jul 2018", "20. Juli 2018", "July 20 2018"])
@pytest.mark.parametrize("name", ["", "when"])
def test_dates_in_words_are_found_under_any_name(read, name, day):
    found = read(stamped(f"{day} 12:00", f"{day} 12:30", name=name))
    assert found.time[1] == np.datetime64("2018-07-20T12:30")


def test_a_format_can_be_given(read):
    found = read(stamped("2020x165x23", "2020x166x00", name="t"), time="t", time_format="%Yx%jx%H")
    np.testing.assert_array_equal(found.time, times("2020-06-13T23", "2020-06-14"))


def test_ambiguous_dates_name_the_option(read):
    text = stamped("03/07/2020 10:00", "03/07/2020 10:30")
    assert "ambiguous; assumed day first; `date_order=`" in said(read(text))
    assert read(text, date_order="mdy").time[0] == np.datetime64("2020-03-07T10:00")
    assert "ambiguous" not in said(read(text, date_order="mdy"))


def test_ambiguous_dates_are_refused_where_a_join_depends_on_them(save):
    winds = save(stamped("03/07/2020 10:00", "03/07/2020 10:30"))
    other = series("2020-03-07 10:00", "30min", T_2m=[10, 11])
    with pytest.raises(jaxsl.InputError, match=r"ambiguous.*`date_order=`"):
        jaxsl.read_profiles([winds, other])
    assert len(jaxsl.read_profiles([winds, other], date_order="mdy")) == 2


def test_a_date_that_fits_no_order_names_its_line(read):
    with pytest.raises(jaxsl.InputError, match=r"line 3, column time: '06/14/2020 10:00'"):
        read(stamped("13/06/2020 10:00", "06/14/2020 10:00"))


def test_a_number_with_a_thousands_mark_is_no_date(read):
    assert read("U_2m;U_8m;P\n1,5;2,5;1.013,2\n").pressure[0] == pytest.approx(101_320)


def test_ambiguous_dates_that_span_decades(read):
    assert "ambiguous" in said(read(stamped("03/07/1956 10:00", "04/07/2030 10:00")))


def test_repeated_times(read):
    text = stamped("2020-10-25 02:00", "2020-10-25 02:00") + "2020-10-25 02:00,1,2\n"
    np.testing.assert_array_equal(read(text).wind[:, 0], [1, 2])
    assert "kept as separate records: 1 (line 3)" in said(read(text))
    np.testing.assert_array_equal(read(text, keep_repeats=True).wind[:, 0], [1, 2, 1])


def test_files_continue_and_widen_each_other():
    first = series("2020-01-01 00:00", "30min", WS_2m=[1, 2], WS_8m=[2, 3])
    second = series("2020-01-01 00:30", "30min", WS_2m=[2, 3], WS_8m=[3, 4])
    theta = series("2020-01-01 01:00", "30min", theta_2m=[280, 281])
    found = jaxsl.read_profiles([second, theta, first])
    np.testing.assert_array_equal(found.wind[:, 0], [1, 2, 3, np.nan])
    np.testing.assert_array_equal(found.theta[:, 0], [np.nan, np.nan, 280, 281])


def test_different_periods_are_aligned_only_when_asked():
    winds = series("2020-01-01", "10min", WS_2m=[1, 2, 3, 4, np.nan, np.nan], WS_8m=5.0)
    winds = winds.assign(WD=[350, 0, 10, 90, 90, 90], ustar=[0.1, 0.1, 0.5, 0.2, 0.2, 0.2])
    files = [winds, series("2020-01-01", "30min", theta_2m=[280, 281])]
    with pytest.raises(jaxsl.InputError, match=r"every 10min.*every 30min.*period=.30min"):
        jaxsl.read_profiles(files)
    found = jaxsl.read_profiles(files, period="30min")
    np.testing.assert_array_equal(found.wind[:, 0], [2, np.nan])
    np.testing.assert_array_equal(found.theta[:, 0], [280, 281])
    np.testing.assert_allclose(found.wind_direction, [0, 90])
    np.testing.assert_allclose(found.ustar[:, 0], [0.3, 0.2])


def test_times_that_end_their_period_are_averaged_into_it():
    winds = series("2020-01-01 00:10", "10min", WS_2m=[1, 2, 3, 4, 5, 6], WS_8m=9.0)
    found = jaxsl.read_profiles(winds, period="30min", stamp="end")
    np.testing.assert_array_equal(found.wind[:, 0], [2, 5])
    np.testing.assert_array_equal(found.time, times("2020-01-01T00:30", "2020-01-01T01:00"))


@pytest.mark.parametrize("zone_in_name", [True, False])
def test_time_zones_are_brought_together(zone_in_name):
    winds = series("2020-01-01 12:00", "h", "time_utc", WS_2m=[1, 2], WS_8m=5.0)
    if zone_in_name:
        theta = series("2020-01-01 14:00", "h", "Time (UTC+02:00)", theta_2m=[280, 281])
    else:
        theta = series("2020-01-01 14:00+02:00", "h", theta_2m=[280, 281])
    found = jaxsl.read_profiles([winds, theta])
    np.testing.assert_array_equal(found.theta[:, 0], [280, 281])
    np.testing.assert_array_equal(found.time, winds["time_utc"])


@pytest.mark.parametrize(
    ("other", "options", "cause"),
    [
        (series("2021-01-01", "30min", T_2m=[1, 2]), {}, "shares no time and no column"),
        (pd.DataFrame({"T_2m": [1, 2]}), {}, "DataFrame 2 has no dates and times"),
        (series("2020-01-01", "30min", T_2m=[1, 2]), {"period": "45min"}, "does not divide"),
        (series("2020-01-01", "30min", T_2m=[1, 2]), {"period": "30"}, "is not a duration"),
    ],
)
def test_what_cannot_be_joined(other, options, cause):
    winds = series("2020-01-01", "30min", WS_2m=[1, 2], WS_8m=5.0)
    with pytest.raises(jaxsl.InputError, match=cause):
        jaxsl.read_profiles([winds, other], **options)


@pytest.mark.parametrize("clocks", [["23:00", "23:30", "00:00", "00:30"], [2300, 2330, 0, 30]])
@pytest.mark.parametrize("step", [1, -1])
def test_a_clock_named_after_its_zone_and_a_midnight_on_the_old_date(clocks, step):
    days = ["2016-03-14"] * 3 + ["2016-03-15"]
    table = pd.DataFrame({"Date": days, "MST": clocks, "WS_2m": 2.0, "WS_10m": 3.0})
    expected = pd.date_range("2016-03-14 23:00", periods=4, freq="30min")
    np.testing.assert_array_equal(jaxsl.read_profiles(table[::step]).time, expected[::step])
