"""Raw sonic files, as loggers and people write them."""

import gzip
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsl import InputError, read_sonic

SIZE = 400
MEASURED = (np.random.default_rng(0).normal(size=(SIZE, 4)) + np.array([3, 0, 0, 17])).round(3)
EXPECTED = MEASURED.T + np.array([[0], [0], [0], [273.15]])
NOON = np.datetime64("2024-06-21T12:00:00.000")
TOA5 = """\
"TOA5","mast","CR3000","1","Std","CPU:flux.CR3","2","fast"
"TIMESTAMP","RECORD","Ux","Uy","Uz","Ts","diag_csat"
"TS","RN","m/s","m/s","m/s","C",""
"","","Smp","Smp","Smp","Smp","Smp"
"""


def stamps(milliseconds):
    return np.datetime_as_string(NOON + np.rint(milliseconds).astype("timedelta64[ms]"))


def frame(step=100.0, names=("u", "v", "w", "Ts"), start=0):
    table = pd.DataFrame(MEASURED, columns=list(names), copy=True)
    table.insert(0, "time", stamps(start + step * np.arange(SIZE)))
    return table


def samples(record):
    return np.stack(list(record.channels.values()))


@pytest.fixture
def read(tmp_path):
    def write_and_read(*tables, **options):
        paths = [tmp_path / f"{index}.csv" for index in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            path.write_text(table if isinstance(table, str) else table.to_csv(index=False))
        return read_sonic(paths, **options)

    return write_and_read


def toa5(flags=None):
    times = [text.replace("T", " ").rstrip("0").rstrip(".") for text in stamps(50 * np.r_[1:401])]
    flags = np.zeros(SIZE, int) if flags is None else flags
    rows = zip(times, MEASURED, flags, strict=True)
    return TOA5 + "".join(
        f'"{time}",{index},{",".join(map(str, row))},{flag}\n'
        for index, (time, row, flag) in enumerate(rows)
    )


@pytest.mark.parametrize(
    "names",
    [
        ("u", "v", "w", "Ts"),
        ("Ux(1)", "Uy(1)", "Uz(1)", "Ts(1)"),
        ("u_m/s", "v_m/s", "w_m/s", "T_degC"),
        ("U [m/s]", "V [m/s]", "W [m/s]", "T_SONIC [°C]"),
        ("wind_x", "wind_y", "wind_z", "sonic_temperature"),
    ],
)
def test_usual_names(read, names):
    record = read(frame(names=names).iloc[:, ::-1])
    assert_allclose(samples(record)[:, 0], EXPECTED)
    assert (record.rate, record.start.tolist()) == (10, [NOON.astype("M8[ns]").tolist()])


def test_units_are_converted_and_the_sonic_temperature_is_preferred(read):
    table = frame(names=("u (cm/s)", "v (cm/s)", "w (cm/s)", "Ts")).assign(T=5.0)
    table.iloc[:, 1:4] *= 100
    table["Ts"] += 273.15
    record = read(table)
    assert_allclose(samples(record)[:, 0], EXPECTED)
    assert "Ts (assumed K)" in record.notes[0]


def test_columns_by_name_without_times(read):
    table = frame(names="abcd").drop(columns="time")
    record = read(table, columns=["a", "b", "c", "d"], rate=20, period="10s")
    assert_allclose(samples(record), EXPECTED.reshape(4, 2, 200))
    assert record.start.tolist() == [0, 10]


def test_elapsed_seconds(read):
    record = read(frame().assign(time=np.arange(SIZE) / 32))
    assert record.rate == 32
    assert_allclose(samples(record)[:, 0], EXPECTED)


def test_packed_file_with_decimal_commas(tmp_path):
    path = tmp_path / "sonic.csv.gz"
    path.write_bytes(gzip.compress(frame().to_csv(index=False, sep=";", decimal=",").encode()))
    assert_allclose(samples(read_sonic(path))[:, 0], EXPECTED)


def test_toa5_flags_and_codes_become_missing(read):
    lines = toa5(np.where(np.arange(SIZE) == 7, 61440, 0)).splitlines(keepends=True)
    for row, code in ((20, '"NAN"'), (30, "-9999")):
        lines[4 + row] = lines[4 + row].replace(f",{MEASURED[row, 0]},", f",{code},")
    record = read("".join(lines))
    assert np.flatnonzero(np.isnan(record.channels["u"])).tolist() == [7, 20, 30]
    assert record.rate == 20 and any("marks 1 samples" in note for note in record.notes)


def test_files_join_in_any_order_with_gaps_and_overlap(read):
    table = frame()
    record = read(table[250:], table[:100], table[90:200])
    expected = EXPECTED.copy()
    expected[:, 200:250] = np.nan
    assert_allclose(samples(record)[:, 0], expected)
    assert "repeat others: 10" in record.notes[-1]


def test_periods_start_afresh_after_a_long_break(read):
    record = read(frame(), frame(start=86_400_700), period="30s")
    assert_array_equal(np.isfinite(record.channels["w"]).sum(axis=1), [300, 100, 300, 100])
    assert_array_equal(record.start, stamps([0, 30e3, 86_400_700, 86_430_700]).astype("M8[ns]"))


def test_aligned_periods_start_on_the_clock(read):
    record = read(frame(start=5000), period="20s", align=True)
    assert_array_equal(record.start, stamps([0, 20e3, 40e3]).astype("M8[ns]"))
    assert_allclose(samples(record).reshape(4, -1)[:, 50:450], EXPECTED)


def test_a_toa5_period_ends_on_the_clock(read):
    record = read(toa5(), period="10s", align=True)
    assert_allclose(samples(record), EXPECTED.reshape(4, 2, 200))


def test_jitter_makes_no_gaps(read):
    jitter = np.random.default_rng(1).uniform(-15, 15, SIZE)
    record = read(frame().assign(time=stamps(100 * np.arange(SIZE) + jitter)))
    assert record.rate == 10
    assert_allclose(samples(record)[:, 0], EXPECTED)


BURSTS = stamps(np.arange(SIZE) // 4 * 400 + np.arange(SIZE) % 4 * 70)


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ([], {}, "at least one file"),
        ([frame().drop(columns="w")], {}, "no column looks like w"),
        (
            [frame(names=("u_2m", "v", "w", "Ts")).assign(u_5m=1.0)],
            {},
            "several columns could be u",
        ),
        ([frame(names=("u (furlongs)", "v", "w", "Ts"))], {}, "convert it"),
        ([frame().drop(columns="time")], {}, "`rate=`"),
        ([frame().assign(time=stamps(np.arange(SIZE) // 10 * 1000))], {}, "too coarse"),
        ([frame(), frame().assign(u=0.0)], {}, "different sonics"),
        (
            [frame().assign(time=stamps(np.cumsum(np.resize([10, 100, 100, 130], SIZE))))],
            {},
            "uneven",
        ),
        ([frame(step=60e3)], {}, "60 s apart"),
        ([frame(), frame(step=50, start=1e6)[:100]], {}, "separately"),
        ([frame(), frame().assign(time=np.arange(SIZE) / 10)], {}, "only some"),
        ([frame().assign(Ts=-9999)], {}, "theta is always missing"),
        ([frame().assign(u=[1.0] * 399 + ["calm"])], {}, "line 401, column u.*correct it"),
        ([frame()[:5]], {}, "at least 16"),
        ([frame()], {"period": "30"}, "not a duration"),
        ([frame()], {"period": "0min"}, "not a duration"),
        ([frame()], {"period": "1s"}, "longer `period=`"),
        ([frame()], {"period": "1000h", "align": True}, "shorten `period=`"),
        ([frame()], {"columns": ["u", "v"] * 4}, "four names"),
        ([frame()], {"columns": ["u", "v", "w", "Tx"]}, "no column 'Tx'"),
        ([frame()], {"rate": float("nan")}, "`rate=` is in Hz"),
        ([frame()], {"rate": 10, "align": True}, "give one"),
    ],
)
def test_refusals_name_the_cause(read, tables, options, message):
    with pytest.raises(InputError, match=message):
        read(*tables, **options)


def test_times_in_bursts_are_refused_until_the_rate_is_given(read):
    with pytest.raises(InputError, match="too uneven"):
        read(frame().assign(time=BURSTS))
    assert_allclose(samples(read(frame().assign(time=BURSTS), rate=10))[:, 0], EXPECTED)


SOUND = np.sqrt(403 * EXPECTED[3])
FAULTY = np.isin(np.arange(SIZE), [7, 8, 90])


def lost(record):
    return np.isnan(samples(record)[:, 0]).any(axis=0)


@pytest.mark.parametrize("tag", ["_[HS100-C]", "_[R350-B]", " (m/s) [IRGASON]", " [uSonic-3]"])
def test_an_instruments_name_is_no_unit(read, tag):
    record = read(frame(names=(*(name + tag for name in "UVW"), "T_SONIC")))
    assert_allclose(samples(record)[:, 0], EXPECTED)


def test_components_share_the_unit_that_one_states(read):
    table = frame(names=("u (km/h)", "v", "w", "Ts"))
    table.iloc[:, 1:4] *= 3.6
    assert_allclose(samples(read(table))[:, 0], EXPECTED)


def test_seconds_in_a_column_of_their_own(read):
    clock = {"year": 2024, "doy": 173, "hhmm": 1200, "seconds": np.arange(SIZE) / 10}
    record = read(frame().drop(columns="time").assign(**clock))
    assert (record.rate, record.start[0]) == (10, NOON)


@pytest.mark.parametrize(("name", "options"), [("SOS", {}), ("c", {"columns": [*"uvwc"]})])
def test_the_speed_of_sound_gives_the_temperature(read, name, options):
    table = frame().drop(columns="Ts").assign(**{name: SOUND, "Temperature": 20.0})
    assert_allclose(samples(read(table, **options))[:, 0], EXPECTED)


@pytest.mark.parametrize(
    "columns",
    [
        {"T": np.repeat(MEASURED[::10, 3], 10)},
        {"T": np.where(np.arange(SIZE) % 10, np.nan, 20)},
        {"T": 20 + MEASURED[:, 1] / 100, "Tac": MEASURED[:, 3]},
    ],
)
def test_a_slow_thermometer_is_refused_until_it_is_named(read, columns):
    table = frame().drop(columns="Ts").assign(**columns)
    with pytest.raises(InputError, match="T changes as a slow thermometer"):
        read(table)
    assert read(table, columns=[*"uvwT"]).columns == ("u", "v", "w", "T")


@pytest.mark.parametrize(
    "columns",
    [
        {"diag_sonic": 4 * FAULTY, "diag_irga": 1},
        {"diag_csat": 4032 + np.arange(SIZE) % 64 + 8192 * FAULTY},
        {"SA_DIAG_VALUE": 1 * FAULTY, "GA_DIAG_VALUE": 8191},
        {"status": np.where(FAULTY, "01", "0A")},
        {"error_code": 3 * FAULTY},
        {"diag": 1 * FAULTY, "diag_5m": 1 * ~FAULTY},
    ],
)
def test_diagnostic_words(read, columns):
    assert_array_equal(lost(read(frame().assign(**columns))), FAULTY)
    assert not lost(read(frame().assign(**columns), keep_flagged=True)).any()


def test_a_flag_that_is_mostly_set_is_only_reported(read):
    record = read(frame().assign(flag=1 * ~FAULTY))
    assert not lost(record).any() and "flag is seldom or never 0" in record.notes[-1]


@pytest.mark.parametrize(
    ("names", "stop", "first"), [(["u", "v", "w"], 120, 101), (["w"], 220, 101), (["w"], 130, 131)]
)
def test_frozen_stretches_keep_their_first_sample(read, names, stop, first):
    table = frame()
    table.loc[100:stop, names] = 0.2505
    assert_array_equal(np.flatnonzero(lost(read(table))), np.arange(first, stop + 1))


def test_calm_air_may_repeat_a_coarse_value_but_four_zeros_are_no_sample(read):
    table = frame().assign(w=np.repeat(MEASURED[:2, 2], 200))
    table.loc[:159, "w"] = np.repeat(MEASURED[:80, 2], 2)
    table.loc[FAULTY, ["u", "v", "w", "Ts"]] = 0.0
    assert_array_equal(lost(read(table)), FAULTY)


@pytest.mark.parametrize(("zone", "hours"), [("Etc/GMT+6", -6), ("Europe/Berlin", 2)])
def test_li_cors_text_and_archive(tmp_path, zone, hours):
    times = pd.DatetimeIndex(frame()["time"])
    table = pd.DataFrame({"DATAH": "DATA", "Seconds": times.second, "Diagnostic Value": 8191})
    table["Date"], table["Time"] = "2024-06-21", times.strftime("%H:%M:%S:%f").str[:-3]
    table["Temperature (C)"], table["Anemometer Diagnostics"] = 20.0, 1 * FAULTY
    for index, (name, values) in enumerate(
        zip(["U", "V", "W", "SOS"], [*EXPECTED[:3], SOUND], strict=True)
    ):
        table[f"Aux {index + 1} - {name} (m/s)"] = values
    text = f"Model:\tLI-7200\nTimezone:\t{zone}\n" + table.to_csv(sep="\t", index=False)
    (tmp_path / "a.data").write_text(text)
    with zipfile.ZipFile(tmp_path / "a.ghg", "w") as archive:
        for name in ("a.data", "a.metadata", "a-biomet.data"):
            archive.writestr(name, text if name == "a.data" else "other")
    for record in map(read_sonic, (tmp_path / "a.data", tmp_path / "a.ghg")):
        assert (record.start[0], record.utc_offset, record.rate) == (NOON, hours, 10)
        assert_allclose(samples(record)[:, 0], np.where(FAULTY, np.nan, EXPECTED))


def test_tob1(tmp_path):
    lines = [
        "TOB1 mast CR3000 1 Std CPU:flux.CR3 2 fast",
        "SECONDS NANOSECONDS RECORD Ux Uy Uz Ts note",
        "SECONDS NANOSECONDS RN m/s m/s m/s C text",
        "Smp Smp Smp Smp Smp Smp Smp Smp",
        "ULONG ULONG ULONG IEEE4 IEEE4 FP2 IEEE4 ASCII(3)",
    ]
    content = "".join(",".join(f'"{x}"' for x in line.split()) + "\r\n" for line in lines).encode()
    since_1990 = int((NOON - np.datetime64("1990")) / np.timedelta64(1, "s"))
    for index, (u, v, w, t) in enumerate(MEASURED):
        word = 0x9FFE if FAULTY[index] else (w < 0) << 15 | 3 << 13 | round(1000 * abs(w))
        content += struct.pack("<3I2f", since_1990 + index // 10, index % 10 * 10**8, index, u, v)
        content += struct.pack(">H", word) + struct.pack("<f3s", t, b"ok")
    (tmp_path / "fast.dat").write_bytes(content + b"\x01\x02")
    record = read_sonic(tmp_path / "fast.dat")
    expected = EXPECTED.copy()
    expected[2, FAULTY] = np.nan
    assert_allclose(samples(record)[:, 0], expected, atol=1e-5)
    assert (record.start[0], record.rate) == (NOON, 10) and "cut short" in record.notes[-1]
