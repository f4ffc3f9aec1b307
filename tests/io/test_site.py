"""The site file, and `jaxsl inspect`."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from tower_files import LAPSE_RATE, PRAIRIE_GRASS, assert_same

import jaxsl
from jaxsl.observations._profiles import is_given

SAMPLE = Path(__file__).parent / "samples" / "site_format_1.toml"
TOWER = """when,storm,mast,low,high,T_2m,T_10m,flux,cloud
03/07/2020 10:00,A,2,3.6,45,41,0,0.3,0.5
03/07/2020 10:30,B,1.8,ERR,50,-77,0,0.4,1
"""
LEVELS = 'time,ws1,ws2,ws3,T_2m,"odd ""name"""\n2020-01-01 00:00,1,2,3,10,7\n'


def test_format_1_stays_readable(read):
    found = read(TOWER, site=SAMPLE)
    np.testing.assert_allclose(found.wind, [[1.852, 4.5], [np.nan, 5]])
    np.testing.assert_array_equal(found.z_wind, [[2, 10], [1.8, 10]])
    np.testing.assert_allclose(found.theta, [[278.15 + 2 * LAPSE_RATE], [np.nan]])
    assert (found.z0m, found.d, list(found.groups)) == (0.03, 0.2, ["A", "B"])
    assert (found.ustar[1, 0], found.z_ustar[1, 0], found.features[0, 0]) == (0.4, 3, 0.5)
    assert found.time[0] == np.datetime64("2020-03-07T10:00")
    assert found.pressure[0] == pytest.approx(89_875, rel=2e-3)  # the standard atmosphere


def test_options_override_the_site_file_key_by_key(read):
    found = read(TOWER, site=SAMPLE, z0m=0.1, columns={"high": {"height": 12}})
    assert (found.z0m, found.z_wind[0, 1], found.wind[0, 1]) == (0.1, 12, 4.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("format = 4", "format 4 and this jaxsl reads formats 1 to 3"),
        ("z0 = 0.1", "unknown key 'z0'; did you mean z0m"),
        ("z0m = -1", "z0m is -1; it must be a length above 0"),
        ("z0m = ", "site.toml is not valid TOML"),
        ("[columns]\nU_1m = 3", 'columns."U_1m" must be a table'),
        ("[columns]\nU_1m = {variable = 'speed'}", "must be one of wind_speed"),
        ("[columns]\nU_1m = {unit = 'furlongs'}", "'furlongs' is no known unit"),
        ("[columns]\nU_1m = {height = 'z'}", "no column 'z' for the height of U_1m"),
        ("[columns]\nU_16mm = {height = 3}", "did you mean U_16m"),
        ("[columns]\nU_0.5m = {height = 3}", "in quotes"),
    ],
)
def test_a_faulty_site_file_is_explained(read, save, text, cause):
    with pytest.raises(jaxsl.InputError, match=re.escape(cause)):
        read(PRAIRIE_GRASS, site=save(text, "site.toml"))


@pytest.mark.parametrize(
    ("text", "site"), [(PRAIRIE_GRASS, None), (TOWER, SAMPLE)], ids=["", "site"]
)
def test_the_written_site_file_reads_the_same(run_cli, save, tmp_path, text, site):
    path, written = save(text), tmp_path / "site.toml"
    assert run_cli("inspect", path, "-o", written, *(["--site", site] if site else []))[0] == 0
    assert_same(jaxsl.read_profiles(path, site=written), jaxsl.read_profiles(path, site=site))


def test_inspect_shows_a_refused_file_and_starts_its_site_file(run_cli, save, tmp_path):
    path, site = save(LEVELS), tmp_path / "site.toml"
    status, output, error = run_cli("inspect", path, "-o", site)
    assert status == 1
    assert re.search(r"T_2m +air_temperature +2 m +degC +unit assumed", output)
    assert "ws1, ws2, ws3: the height is unknown" in error
    site.write_text(re.sub(r'("ws(\d)" = \{)', r"\1 height = \g<2>0,", site.read_text()))
    np.testing.assert_array_equal(jaxsl.read_profiles(path, site=site).z_wind, [[10, 20, 30]])


def test_inspect_as_json(run_cli, save):
    status, output, _ = run_cli("inspect", save(PRAIRIE_GRASS), "--json")
    document = json.loads(output)
    assert (status, document["format"], document["records"], document["error"]) == (0, 1, 70, None)
    first = document["files"][0]["columns"][0]
    assert first.items() >= {"name": "U_0.25m", "height": 0.25, "assumed": ["unit"]}.items()


def test_inspect_overwrites_neither_input_nor_edits(run_cli, save, tmp_path):
    path, site = save(PRAIRIE_GRASS), save("z0m = 0.1", "site.toml")
    (tmp_path / "link").symlink_to(path)
    for output in (path, tmp_path / "link"):
        assert "is an input" in run_cli("inspect", path, "-o", output, "--force")[2]
    assert "--force" in run_cli("inspect", path, "-o", site)[2]
    assert (path.read_text(), site.read_text()) == (PRAIRIE_GRASS, "z0m = 0.1")
    assert run_cli("inspect", path, "-o", site, "--force")[0] == 0


def test_an_empty_column_fixes_no_unit_for_later_files(run_cli, save, tmp_path):
    names, site = "WS_2m,WS_8m,T_2m,e_2m,wT_2m\n", tmp_path / "site.toml"
    code, out, _ = run_cli("inspect", save(names + "3,4,20,,\n3,5,21,,\n"), "-o", site)
    assert (code, "W/m2" in out) == (0, False)
    later = jaxsl.read_profiles(save(names + "3,4,20,1.5,0.1\n", "later.csv"), site=site)
    assert later.wtheta[0, 0] == 0.1
    assert later.q[0, 0] == pytest.approx(0.622 * 1.5 / (101.3 - 0.378 * 1.5), rel=1e-3)


def test_a_quoted_format_is_not_taken_for_a_newer_one(read):
    with pytest.raises(jaxsl.InputError, match="without quotes"):
        read("WS_2m,WS_8m\n3,4\n", site={"format": "1"})


def test_a_displacement_height_is_given_only_by_the_user(read):
    text = "WS_2m,WS_8m\n3,4\n"
    assert not is_given(read(text).d)
    assert is_given(read(text, d=0).d)
