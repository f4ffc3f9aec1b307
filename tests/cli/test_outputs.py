"""No command costs its user a file, or leaves a folder with the files of two runs."""

import os

import pandas as pd
import pytest
import xarray as xr

from jaxsl import InputError
from jaxsl._core.files import all_or_none
from jaxsl.cli._outputs import check_folder, check_outputs, write_output

OBSERVATIONS = "time,WS_2m,WS_10m\n2021-05-03 01:00,3.1,4.1\n"


@pytest.fixture(autouse=True)
def _in_a_folder_of_observations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("april.csv", "may.csv"):
        (tmp_path / name).write_text(OBSERVATIONS)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("fluxes may.csv -o april.csv", "april.csv"),
        ("sea may.csv -o april.csv", "april.csv"),
        ("grid may.csv -o april.csv", "april.csv"),
        ("inspect may.csv -o april.csv", "april.csv"),
        ("export dyer1974 april.csv", "april.csv"),
        ("fit may.csv -o .", "records.csv"),
        ("compare may.csv -o .", "ranking.csv"),
        ("spectra may.csv --height 3 -o .", "periods.csv"),
        ("column gabls1 -o .", "column.json"),
    ],
)
def test_observations_are_not_replaced(run_cli, tmp_path, command, name):
    (tmp_path / name).write_text(OBSERVATIONS)
    status, _, error = run_cli(*command.split())
    assert (status, "--force" in error, (tmp_path / name).read_text()) == (1, True, OBSERVATIONS)


@pytest.mark.parametrize("command", ["fluxes", "sea", "grid", "inspect"])
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_not_replaced_even_by_force(run_cli, command, link):
    link("may.csv", "other.csv")
    assert "is an input" in run_cli(command, "may.csv", "-o", "other.csv", "--force")[2]
    assert (
        "is an input"
        in run_cli(command, "april.csv", "--site", "may.csv", "-o", "other.csv", "--force")[2]
    )


def test_force_an_empty_file_and_an_earlier_output_are_enough(tmp_path):
    path = tmp_path / "april.csv"
    check_outputs([path], [], force=True)
    for text in ("", "start,status,ustar,wtheta,sigma_u\n", '{\n "format": 2}', "zeta,low\n1,2\n"):
        path.write_text(text)
        check_folder(tmp_path, ["april.csv"], [], headings={"april.csv": "zeta,"})
    xr.Dataset({"ustar": 0.3}, attrs={"history": "2021-01-01T00:00:00Z jaxsl grid a"}).to_netcdf(
        path
    )
    check_outputs([path], [])
    xr.Dataset({"ustar": 0.3}, attrs={"history": "measured"}).to_netcdf(path)
    with pytest.raises(InputError, match="--force"):
        check_outputs([path], [])


def test_a_folder_changes_whole_or_not_at_all(tmp_path):
    class FullDisk:
        def savefig(self, path, dpi):
            path.write_bytes(b"half")
            raise OSError("No space left on device")

    @all_or_none()
    def write(figure):
        write_output(tmp_path / "april.csv", pd.DataFrame({"name": ["=1+1"]}))
        write_output(tmp_path / "may.csv", None)
        write_output(tmp_path / "figure.png", figure)

    with pytest.raises(OSError, match="No space"):
        write(FullDisk())
    assert [path.read_text() for path in tmp_path.iterdir()] == [OBSERVATIONS] * 2
    write(None)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["name\n'=1+1\n"]


def test_a_files_name_stays_text_on_the_terminal(run_cli, tmp_path):
    for text in ("", OBSERVATIONS):
        (tmp_path / "mast\x1b[2J.csv").write_text(text)
        printed = "".join(run_cli("inspect", "mast\x1b[2J.csv")[1:])
        assert "\x1b" not in printed and r"mast\x1b[2J.csv" in printed
