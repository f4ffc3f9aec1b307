"""Time and memory of the readers against a bare `pandas.read_csv`.

python bench/reading.py [ROWS]
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsl

HEIGHTS = (0.5, 1, 2, 4, 8, 16, 32)
ISO = "%Y-%m-%d %H:%M:%S"
# Title: the arguments of `to_csv` and `read_csv`, the format of times, and a last line.
DIALECTS = {
    "CSV, ISO times": ({}, ISO, ""),
    "semicolons, decimal commas, day first": ({"sep": ";", "decimal": ","}, "%d.%m.%Y %H:%M", ""),
    "byte-order mark, CRLF": ({"encoding": "utf-8-sig", "lineterminator": "\r\n"}, ISO, ""),
    "CSV, last line cut short": ({}, ISO, "2030-01-01 00:00:00,3.1"),
}


def tower(rows):
    """One-minute records: a time and 29 columns of numbers, all of which the reader uses."""
    rng = np.random.default_rng(0)
    columns = {"time": pd.date_range("2020-01-01", periods=rows, freq="min")}
    for name, low, high in (("WS", 1, 12), ("TA", -5, 25), ("RH", 30, 95)):
        shared = rng.uniform(low, high, rows)
        columns |= {f"{name}_{z}m": (shared + rng.random(rows)).round(3) for z in HEIGHTS}
    for name, low, high in (("USTAR", 0.1, 0.8), ("H", -50, 300), ("LE", -10, 300)):
        columns |= {f"{name}_{z}m": rng.uniform(low, high, rows).round(3) for z in (2, 8)}
    columns |= {
        "WD": rng.uniform(0, 360, rows).round(1),
        "PA": rng.uniform(950, 990, rows).round(1),
    }
    return pd.DataFrame(columns)


def buoy(rows):
    rng = np.random.default_rng(0)
    ranges = {"wspd": (1, 12), "ta": (10, 25), "rh": (60, 95), "sst": (12, 26), "lat": (10, 11)}
    ranges |= {"pres": (990, 1020), "sw_dn": (0, 900), "lw_dn": (300, 420), "rain": (0, 2)}
    columns = {name: rng.uniform(*ends, rows).round(2) for name, ends in ranges.items()}
    times = pd.date_range("2020-01-01", periods=rows, freq="min")
    return pd.DataFrame({"time": times, **columns, "zu": 4.1, "zt": 3.7})


def sonic(rows):
    samples = np.random.default_rng(0).normal([4, 0, 0, 17], 0.5, (rows, 4)).round(3)
    times = pd.date_range("2020-01-01", periods=rows, freq="50ms")
    columns = dict(zip(("Ux", "Uy", "Uz", "Ts"), samples.T, strict=True))
    return pd.DataFrame({"time": times, **columns, "diag_sonic": 0})


def write(table, path, options, time_format, ending):
    table.to_csv(path, index=False, date_format=time_format, **options)
    with path.open("a") as file:
        file.write(ending)


def check(profiles, table):
    np.testing.assert_allclose(profiles.wind, table.filter(like="WS_"), rtol=1e-12)
    theta = table.filter(like="TA_") + 273.15 + 9.81 / 1004.67 * np.array(HEIGHTS)
    np.testing.assert_allclose(profiles.theta, theta, atol=1e-4)
    np.testing.assert_array_equal(profiles.time, table["time"])


def seconds(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def peak_bytes(path):
    tracemalloc.start()
    jaxsl.read_profiles(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def compare(title, read, path, **marks):
    pairs = [(seconds(pd.read_csv, path, **marks), seconds(read, path)) for _ in range(3)]
    bare, ours = np.min(pairs, axis=0)
    print(f"| {title} | {bare:.2f} | {ours:.2f} | {ours / bare:.2f} |")


def main(rows=500_000):
    table = tower(rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tower.csv"
        print(f"| {rows:,} rows | read_csv, s | jaxsl, s | Ratio |\n|---|---|---|---|")
        for title, (options, time_format, ending) in DIALECTS.items():
            write(table, path, options, time_format, ending)
            check(jaxsl.read_profiles(path), table)
            marks = {key: options[key] for key in ("sep", "decimal") if key in options}
            compare(f"tower: {title}", jaxsl.read_profiles, path, **marks)
        for make, read in ((buoy, jaxsl.read_sea), (sonic, jaxsl.read_sonic)):
            make(rows).to_csv(path, index=False)
            compare(make.__name__, read, path)
        print("\n| Rows | File, MB | Peak allocated, MB | Bytes a row |\n|---|---|---|---|")
        for count in (rows // 4, rows // 2, rows):
            write(table[:count], path, {}, ISO, "")
            peak, size = peak_bytes(path), path.stat().st_size
            print(f"| {count:,} | {size / 1e6:.0f} | {peak / 1e6:.0f} | {peak / count:.0f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
