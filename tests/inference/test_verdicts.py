"""The default model and its verdict, on towers with known flaws and blunders."""

import numpy as np
import pytest

import jaxsl
from bench.scenarios import TRUTH, tower


def observed(name, days=12):
    return jaxsl.Profiles(**tower(name, seed=7, days=days)[0])


def kinds(result):
    return {finding.kind for finding in result.findings}


def errors_in_stderr(result):
    found = result.parameters
    return np.array([(found[k].value - true) / found[k].stderr for k, true in TRUTH.items()])


def test_an_ideal_tower_is_sound_and_has_no_warning():
    result = jaxsl.fit("dyer1974", observed("ideal"))
    assert (result.verdict, result.findings, result.warnings) == ("sound", (), ())
    assert np.abs(errors_in_stderr(result)).max() < 3


@pytest.mark.long
@pytest.mark.parametrize("name", ["crop", "stall", "overspeed", "typical"])
def test_ordinary_flaws_mislead_the_plain_model_only(name):
    obs = observed(name)
    assert np.abs(errors_in_stderr(jaxsl.fit("dyer1974", obs))).max() < 3
    assert np.abs(errors_in_stderr(jaxsl.fit("dyer1974", obs, nuisance=False))).max() > 3


def test_what_is_given_or_switched_off_is_held():
    terms = jaxsl.Nuisance(stall=False, radiation=False)
    result = jaxsl.fit("dyer1974", observed("crop"), z0m=0.1, d=0.7, nuisance=terms)
    assert (result.site.z0m, result.site.d, result.site.rose) == (pytest.approx(0.1), 0.7, ())
    assert result.site.nuisance["stall"] == 0 and "stall" not in result.nuisance
    assert "overspeed" in result.nuisance and "displacement" not in result.parameters


def test_a_term_that_the_data_cannot_tell_keeps_its_prior():
    obs = observed("ideal")
    night = jaxsl.fit("dyer1974", obs[obs.wtheta[:, 0] < -0.015]).nuisance["radiation"]
    assert (night.value, night.stderr) == pytest.approx((0, 2), abs=0.01)


@pytest.mark.exhaustive
def test_no_term_runs_away_on_two_levels_with_no_flux():
    result = jaxsl.fit("dyer1974", jaxsl.Profiles(**tower("two_noflux", seed=100)[0]))
    assert result.verdict == "sound" and np.abs(errors_in_stderr(result)).max() < 3


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("flux_sign", "flux_sign"),
        ("knots", "wind_unit"),
        ("clock", "clock_shift"),
        ("swap_wind", "swapped_sensors"),
        ("swap_theta", "swapped_sensors"),
    ],
)
@pytest.mark.long
def test_a_blunder_is_named(name, kind):
    result = jaxsl.fit("dyer1974", observed(name))
    assert result.verdict == "unsound" and kind in kinds(result)
    assert result.warnings[0] == result.findings[0].message


@pytest.mark.long
def test_sites_where_similarity_fails_are_not_sound():
    assert "uneven_fetch" in kinds(jaxsl.fit("dyer1974", observed("fetch", days=30)))
    obs = observed("ideal")
    jet = np.where(obs.wtheta < 0, np.exp(-((obs.z_wind / 22) ** 2)), 1)
    assert "wind_maximum" in kinds(jaxsl.fit("dyer1974", obs.replace(wind=obs.wind * jet)))


@pytest.mark.long
def test_functions_that_level_off_leave_ri_cr_open():
    result = jaxsl.fit("dyer1974", observed("grachev", days=30))
    assert "form" in kinds(result) and result.parameters["ri_cr"].interval[1] == np.inf


@pytest.mark.exhaustive
def test_clusters_grow_when_errors_last_for_days():
    result = jaxsl.fit("dyer1974", observed("drift", days=90))
    assert result.settings["n_clusters"] <= 30


def test_the_fitted_terms_are_saved_and_used(tmp_path):
    data, truth = tower("typical", seed=7, days=12)
    obs = jaxsl.Profiles(**data)
    result = jaxsl.fit("dyer1974", obs)
    jaxsl.save(result, tmp_path / "fit.json")
    loaded = jaxsl.load(tmp_path)
    assert (loaded.site, loaded.nuisance) == (result.site, result.nuisance)
    found = jaxsl.retrieve(loaded, obs.without_fluxes())
    # Two percent of gain are the most that one tower can know of ustar's scale.
    assert np.nanmedian(np.abs(found.ustar / truth["ustar"] - 1)) < 0.04
    assert found.poor_fit.mean() < 0.03
