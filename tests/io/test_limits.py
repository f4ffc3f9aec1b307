"""Small files that would take all the memory or time are refused by a stated limit."""

import gzip
import io
import lzma
import zipfile

import netCDF4
import openpyxl
import pandas as pd
import pytest

import jaxsl
from jaxsl.io.tables import _bytes

TEXT = "WS_2m,WS_10m\n3.1,4.1\n3.2,4.2\n"
READERS = [jaxsl.read_profiles, jaxsl.read_sea, jaxsl.read_sonic]


def workbook(path, rows=b""):
    """The table, and then these rows of XML."""
    pd.read_csv(io.StringIO(TEXT)).to_excel(plain := io.BytesIO(), index=False)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    return path


def unwritten(path, sizes, variables):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, dims in variables.items():
            file.createVariable(name, "f4", dims, chunksizes=[2] * len(dims))
    return path


def test_a_formatted_cell_in_a_far_corner_is_no_data(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "a.xlsx"))
    book.active["AMJ50000"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "a.xlsx")
    assert jaxsl.read_profiles(tmp_path / "a.xlsx").wind.tolist() == [[3.1, 4.1], [3.2, 4.2]]


def test_workbooks(tmp_path, monkeypatch):
    with pytest.raises(jaxsl.InputError, match="limit of 200 times"):
        jaxsl.read_profiles(workbook(tmp_path / "a.xlsx", b"<row/>" * 2_000_000))
    monkeypatch.setattr("jaxsl.io.tables._workbook.MAX_CELLS", 10**5)
    far = b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (i, i) for i in range(9, 20))
    with pytest.raises(jaxsl.InputError, match="limit of 100,000 cells"):
        jaxsl.read_profiles(workbook(tmp_path / "a.xlsx", far))


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress])
def test_packed_files(save, monkeypatch, pack):
    monkeypatch.setitem(_bytes.SMALL, "text", 10**5)
    path = save(pack((TEXT + "3.1,4.1\n" * 10**5).encode()))
    for read in READERS:
        with pytest.raises(jaxsl.InputError, match="limit of 200 times"):
            read(path)


@pytest.mark.parametrize(
    ("sizes", "variables"),
    [
        ({"time": 10**10}, {"time": ["time"], "WS_2m": ["time"]}),
        ({"time": 2, "level": 10**5}, {"WS": ["time", "level"]}),
    ],
)
def test_netcdf_tables(tmp_path, sizes, variables):
    path = unwritten(tmp_path / "a.nc", sizes, variables)
    for read in READERS:
        with pytest.raises(jaxsl.InputError, match="limit"):
            read(path)


@pytest.mark.parametrize("size", [10**5, 10**6])
def test_grids(run_cli, tmp_path, size):
    path = unwritten(tmp_path / "a.nc", {"y": size, "x": size}, {"u10": ["y", "x"]})
    status, _, error = run_cli("grid", path, "-o", tmp_path / "out.nc")
    assert (status, error.count("\n"), "limit" in error) == (1, 1, True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("missing = " + "[" * 2000 + "]" * 2000, "nests too deeply"),
        ("a." * 10**5 + "a = 1", "nests too deeply"),
        ("#" * 4_000_001, "limit of 4 MB"),
        ("[columns]\n" + "".join(f"'a{i}*' = {{}}\n" for i in range(1001)), "limit of 1000"),
    ],
    ids=range(4),
)
def test_site_files(read, save, text, cause):
    with pytest.raises(jaxsl.InputError, match=cause):
        read(TEXT, site=save(text, "site.toml"))


def test_running_out_of_memory_is_one_line(run_cli, save, monkeypatch):
    def fail(*_, **__):
        raise pd.errors.ParserError("Error tokenizing data. C error: out of memory")

    monkeypatch.setattr(pd, "read_csv", fail)
    assert run_cli("inspect", save(TEXT))[2].endswith("fit in the memory; split it by time\n")
