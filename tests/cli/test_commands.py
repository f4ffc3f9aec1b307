"""`jaxsl fit`, `fluxes` and `compare`, and the files that they write."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tower_files import PRAIRIE_GRASS

import jaxsl

pytestmark = pytest.mark.long

SAMPLE = Path(__file__).parent.parent / "io" / "samples" / "fit_format_1.json"


def test_the_demo_prints_constants_beside_published_values(run_cli):
    status, output, _ = run_cli("fit")
    assert status == 0 and "70 of 70 records: converged" in output
    assert re.search(r"beta_m +[\d.]+ +[\d.]+ to [\d.]+ +[\d.]+ to [\d.]+ +5\b", output)
    assert output.index("Ri still rises") < output.index("beta_m ")
    assert output.split()[0] in ("Sound:", "Doubtful:")


def test_a_fit_is_written_restored_and_used(run_cli, tmp_path):
    source, folder, fluxes = tmp_path / "<b>tower&.csv", tmp_path / "fit", tmp_path / "fluxes.csv"
    header, first, *rows = PRAIRIE_GRASS.splitlines()
    source.write_text("\n".join([header, "=1+1," + first.split(",", 1)[1], *rows]))
    status, output, _ = run_cli("fit", source, "--json", "-o", folder)
    document = json.loads(output)
    assert status == 0 and document == json.loads((folder / "fit.json").read_text())
    assert (document["format"], document["closure"], document["n_profiles"]) == (3, "dyer1974", 70)
    assert (folder / "profiles.png").read_bytes().startswith(b"\x89PNG")
    curves = pd.read_csv(folder / "curves.csv").set_index("zeta")
    assert curves.phi_m[0] == 1 and curves.phi_m_low[1] < curves.phi_m[1] < curves.phi_m_high[1]
    page = (folder / "report.html").read_text()
    assert "&lt;b&gt;tower&amp;" in page and "<b>" not in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    records = pd.read_csv(folder / "records.csv")
    assert len(records) == 70 and records.label[0] == "'=1+1"

    loaded = jaxsl.load(folder)
    assert loaded.closure.constants["beta_m"] == document["parameters"]["beta_m"]["value"]
    jaxsl.save(loaded, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == document

    status, *_ = run_cli(
        "fluxes", source, "--closure", folder / "fit.json", "--at", 80, "-o", fluxes
    )
    table = pd.read_csv(fluxes)
    assert status == 0 and {"theta_star", "obukhov_length", "ustar_stderr", "wind_80m"} <= {*table}
    assert np.nanmedian(np.abs(table.ustar / records.ustar - 1)) < 0.01
    assert list(table.label) == list(records.label)


def test_fluxes_fit_the_roughness_when_none_is_given(run_cli, tmp_path):
    status, _, notes = run_cli("fluxes", "-o", tmp_path / "fluxes.csv")
    low, high = map(float, re.search(r"z0m [\d.]+ m \(95 %: ([\d.]+) to ([\d.]+)", notes).groups())
    assert status == 0 and low < 0.006 < high < 3 * low  # Barad's site has a z0m of 0.6 cm.
    assert (pd.read_csv(tmp_path / "fluxes.csv").status == "OK").sum() >= 65


def test_compare_ranks_closures(run_cli, tmp_path):
    closures = "dyer1974,hogstrom1988"
    status, output, _ = run_cli("compare", "--closure", closures, "--json", "-o", tmp_path)
    costs = [rank["cost"] for rank in json.loads(output)["ranking"]]
    assert status == 0 and len(costs) == 4 and costs == sorted(costs)
    assert len(pd.read_csv(tmp_path / "ranking.csv")) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv"], "absent.csv"),
        (["fit", "--closure", "dyer"], "did you mean dyer1974"),
        (["fit", "--max-height", "0.1"], "no record is left"),
        (["fit", "--prior", "beta_m"], "--prior beta_m=5,1"),
        (["fit", "-o", "tower.csv"], "takes a folder"),
        (["fluxes", "tower.csv", "-o", "tower.csv"], "tower.csv"),
        (["fluxes", "--z0m", "0", "-o", "out.csv"], "positive length"),
        (["fluxes", "--closure", "tower.csv", "-o", "out.csv"], "not JSON"),
    ],
)
def test_bad_input_ends_in_one_line(run_cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("tower.csv").write_text(PRAIRIE_GRASS)
    status, output, errors = run_cli(*arguments)
    last = errors.splitlines()[-1]
    assert (status, output) == (1, "") and last.startswith("jaxsl: ") and message in last
    assert Path("tower.csv").read_text() == PRAIRIE_GRASS and not Path("out.csv").exists()


def test_format_1_opens_whole(tmp_path):
    stored, result = json.loads(SAMPLE.read_text()), jaxsl.load(SAMPLE)
    assert result.site.z0m == stored["parameters"]["z0m"]["value"]
    assert result.to_pandas().value["ri_cr"] == pytest.approx(float(result.closure.ri_cr))
    assert "Constants" in jaxsl.plot.report(result)
    jaxsl.save(result, tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert all(again[key] == value for key, value in stored.items() if key != "jaxsl_version")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "upgrade jaxsl"),
        ({"parameters": 3}, "damaged"),
        ({"format": "1"}, "number"),
    ],
)
def test_a_damaged_fit_is_refused(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(jaxsl.InputError, match=message):
        jaxsl.load(tmp_path)


def test_format_2_opens_whole(tmp_path):
    sample = SAMPLE.with_name("fit_format_2.json")
    stored, result = json.loads(sample.read_text()), jaxsl.load(sample)
    assert result.sites["ice"].site.z0h == stored["parameters"]["ice.z0h"]["value"]
    assert result.sites["grass"].site.nuisance == stored["sites"]["grass"]["site"]["nuisance"]
    jaxsl.save(result, tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert all(again[key] == value for key, value in stored.items() if key != "jaxsl_version")


@pytest.mark.exhaustive
def test_several_towers_are_fitted_and_one_is_used(run_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    header, *rows = PRAIRIE_GRASS.splitlines()
    for name, own in (("a.csv", rows[:35]), ("b.csv", rows[35:])):
        Path(name).write_text("\n".join([header, *own]))
    status, output, _ = run_cli(
        "fit", "--tower", "july=a.csv", "--tower", "august=b.csv", "-o", "fit"
    )
    assert status == 0 and "august.z0m" in output and "Each site alone" in output
    assert pd.read_csv("fit/records.csv").site.value_counts().tolist() == [35, 35]
    arguments = "fluxes", "b.csv", "--closure", "fit/fit.json", "-o", "out.csv"
    status, _, errors = run_cli(*arguments)
    assert status == 1 and "choose from july, august" in errors
    assert run_cli(*arguments, "--tower", "august")[0] == 0 and len(pd.read_csv("out.csv")) == 35
