"""Raw sonic files, as loggers and people write them."""

import gzip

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
    table = pd.DataFrame(MEASURED, columns=list(names))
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
