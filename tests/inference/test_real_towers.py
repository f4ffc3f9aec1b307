"""The CASES-99 and SHEBA towers, where those files are at hand."""

import json

import pytest

import jaxsl
from bench.validation import (
    CONSTANTS,
    cases99_selection,
    held_out_fluxes,
    plain_fit,
    rms_errors,
)

pytestmark = pytest.mark.exhaustive


def test_cases99_with_no_tuning(shared_data, run_cli):
    path = shared_data / "profiles" / "cases99_30min.csv"
    status, output, _ = run_cli("fit", path, "--max-height", 25, "--json")
    document = json.loads(output)
    found = {name: entry["value"] for name, entry in document["parameters"].items()}
    assert status == 0 and document["converged"]
    assert 3.5 < found["beta_m"] < 7 and 0.12 < found["ri_cr"] < 0.35 and 0.02 < found["z0m"] < 0.05


def test_cases99_against_an_independent_fit_and_on_held_out_days(shared_data):
    obs = cases99_selection(shared_data / "profiles" / "cases99_30min.csv")
    result = plain_fit(obs)
    # Joint Levenberg-Marquardt steps in NumPy end at these values, with a cost of 3547. Stopped
    # early they give gamma_m 9.7.
    expected = dict(zip((*CONSTANTS, "z0m"), (10.0, 15.1, 4.6, 4.6, 0.217, 0.031), strict=True))
    assert result.cost < 3547
    found = {name: result.parameters[name].value for name in expected}
    assert result.n_profiles == 747 and found == pytest.approx(expected, 0.05)
    held_out = held_out_fluxes(obs, lambda part: jaxsl.fit("dyer1974", part))
    assert (rms_errors(obs, held_out) < [0.065, 0.08]).all()


def test_sheba_says_nothing_of_gamma(shared_data):
    obs = jaxsl.read_profiles(shared_data / "profiles" / "sheba_stable.csv")
    result = jaxsl.fit(jaxsl.closure("dyer1974"), obs[::10])
    assert result.converged and result.parameters["beta_m"].determined
    assert not result.parameters["gamma_m"].determined
    assert not result.parameters["gamma_h"].determined
