"""The default fit of Prairie Grass, whose calm nights have several minima."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxsl
from jaxsl.inference.assess import _bootstrap
from jaxsl.inference.assess.checks._second_minimum import second_minimum
from jaxsl.inference.model._readings import residuals
from jaxsl.inference.solve._descent import minimise, minimise_batch

pytestmark = pytest.mark.float64  # These tests call the stages inside the fit.
OBS = jaxsl.datasets.prairie_grass()


@pytest.fixture(scope="module")
def result():
    return jaxsl.fit("dyer1974", OBS)


@pytest.mark.long
def test_scipy_finds_no_lower_minimum_for_the_costliest_records(result):
    problem, point, _ = result._minimum
    model, tower, costs = problem.model_at(point.vector), problem.towers[0], point.records[0].cost
    random = np.random.default_rng(0)

    @jax.jit
    def misfits(unknowns, model, record):
        return residuals(model, record, unknowns[:, None])[:, 0]

    for i in np.argsort(costs)[-3:]:
        own, found = tower.taking([i]), []
        given = jax.device_put((model, own.records))
        for factors in np.exp(random.uniform(-1.5, 0.5, (12, 2))):
            start = own.guess[:, 0] * np.pad(factors, (0, 3), constant_values=1)
            # Student's loss with four degrees of freedom is 5/4 of this Cauchy loss.
            options = {"loss": "cauchy", "f_scale": 2, "x_scale": "jac", "args": given}
            found.append(1.25 * optimize.least_squares(misfits, start, **options).cost)
        assert costs[i] - 0.05 < min(found) < costs[i] + 3


@pytest.mark.parametrize("start", [{"beta_m": 2.5}, {"beta_m": 10.0, "beta_h": 2.5}])
def test_other_starts_end_within_half_a_standard_error(result, start):
    other = jaxsl.fit(jaxsl.closure("dyer1974", **start), OBS)
    for name in ("gamma_m", "gamma_h", "beta_m", "beta_h"):
        expected = result.parameters[name]
        assert abs(other.parameters[name].value - expected.value) < expected.stderr / 2


def test_the_nights_reject_the_form_and_leave_the_days_alone(result):
    assert [finding.kind for finding in result.findings] == ["form"]
    days = jaxsl.fit("dyer1974", OBS, screen=jaxsl.Screen(max_zeta=0)).parameters["gamma_m"]
    assert result.parameters["gamma_m"].value == pytest.approx(days.value, 0.25)


@pytest.mark.long
def test_no_cut_closes_the_interval_of_ri_cr(result):
    cuts = [jaxsl.fit("dyer1974", OBS, screen=jaxsl.Screen(max_zeta=x)) for x in (1, 2, 5)]
    assert {each.parameters["ri_cr"].interval[1] for each in (result, *cuts)} == {np.inf}


def test_a_lower_minimum_is_reported(result):
    found = list(second_minimum(result._minimum, result.parameters, ""))
    assert [finding.kind for finding in found] == ["second_minimum"]


def test_a_batch_of_descents_equals_the_loop(result):
    problem, point, _ = result._minimum
    weights = np.random.default_rng(0).poisson(1.0, (4, len(OBS)))
    batch = [problem.reweighted(weight).subset(point, weight > 0) for weight in weights]
    for member, together in zip(batch, minimise_batch(batch), strict=True):
        alone = minimise(*member)
        assert together.steps == alone.steps > 3
        np.testing.assert_allclose(together.vector, alone.vector, atol=1e-9)


@pytest.mark.exhaustive
def test_the_bootstraps_early_stop_does_not_narrow_its_intervals(monkeypatch):
    def widths():
        found = jaxsl.fit("dyer1974", OBS, bootstrap=60).parameters
        return [np.ptp(np.log(found[name].bootstrap_interval)) for name in ("gamma_m", "beta_m")]

    usual = widths()
    monkeypatch.setattr(_bootstrap, "_tolerance", lambda *_: 1e-7)
    assert usual == pytest.approx(widths(), rel=0.05)
