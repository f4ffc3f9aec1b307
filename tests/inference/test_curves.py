"""The curves, the evidence on Ri_cr, screens and subsets, on towers of known forms."""

import json

import numpy as np
import pytest

import jaxsl
from bench import curves as study
from bench.scenarios import phi, tower

ZETA = np.array([-2, -0.3, 0.1, 0.4, 1.0])


def observed(name="ideal", seed=7, **changes):
    return jaxsl.Profiles(**tower(name, seed, **changes)[0])


def holds(estimate, truth):
    return estimate.interval[0] < truth < estimate.interval[1]


def assert_bands_hold(curves, form):
    momentum, heat = phi(form, ZETA)
    truths = {"phi_m": momentum, "phi_h": heat, "richardson": ZETA * heat / momentum**2}
    for name, truth in truths.items():
        value, low, high = getattr(curves, name)(ZETA)
        assert np.all((low < truth) & (truth < high) & (high - low < abs(value))), name


@pytest.fixture(scope="module")
def ideal():
    return jaxsl.fit("dyer1974", observed())


@pytest.fixture(scope="module")
def bent():
    return jaxsl.fit("dyer1974", observed(form="hansen"))


def test_an_ideal_tower_shows_dyers_functions_and_their_limit(ideal):
    assert_bands_hold(ideal.curves, "dyer")
    ri_cr, seen = ideal.parameters["ri_cr"], ideal.curves.critical
    assert (ideal.verdict, ideal.warnings, seen.answer) == ("sound", (), "levels off")
    assert holds(ri_cr, 0.2) and holds(seen, 0.2) and np.ptp(ri_cr.interval) < 0.22 * 0.2
    inside, beyond = (np.ptp(np.log(ideal.curves.phi_m(x))) for x in (0.4, 50))
    assert inside < 0.3 and beyond > 1 and 1 < ideal.curves.zeta_range[1] < 3


@pytest.mark.long
def test_a_wrong_stable_side_spoils_neither_the_curves_nor_the_rest(bent):
    assert_bands_hold(bent.curves, "hansen")
    assert [finding.kind for finding in bent.findings] == ["form"]
    assert holds(bent.parameters["gamma_m"], 16) and holds(bent.parameters["z0m"], 0.03)
    plain = jaxsl.calibrate("dyer1974", bent.observations).parameters
    assert bent.closure.constants["beta_m"] == pytest.approx(plain["beta_m"])
    assert not bent.parameters["gamma_m"].interval[1] > plain["gamma_m"]
    assert f"gamma_m {plain['gamma_m']:.3g}" in bent.warnings[-1]
    assert bent.closure.constants["gamma_m"] == pytest.approx(bent.parameters["gamma_m"].value)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("form", "seed"), [("beljaars", 2109), ("grachev", 3101)])
def test_a_wrong_stable_side_that_few_nights_fail_to_reject_leaves_gamma_m_honest(form, seed):
    result = jaxsl.fit("dyer1974", study.observed(form, seed, is_short=True, fluxes=True))
    assert not result.findings and result.parameters["gamma_m"].value > 28
    assert holds(result.parameters["gamma_m"], 16)


def test_a_rising_ri_has_only_a_lower_bound(bent):
    seen, ri_cr = bent.curves.critical, bent.parameters["ri_cr"]
    assert seen.answer == "still rises" and ri_cr.interval == seen.interval
    assert 0.1 < seen.interval[0] < seen.zeta / phi("hansen", seen.zeta)[0]
    assert seen.interval[1] == np.inf and not ri_cr.determined


def test_the_advice_on_the_form_brings_the_closure_nearer_the_truth(bent):
    assert "`closure=free`" in bent.findings[0].message
    free = jaxsl.fit("free", bent.observations)
    before, after = (abs(x.closure.phi_m(ZETA) / phi("hansen", ZETA)[0] - 1) for x in (bent, free))
    assert after.max() < min(0.1, before.max() / 2) and free.verdict == "sound"


def test_neither_a_cut_nor_mild_nights_make_a_critical_value():
    obs, truth = tower("beljaars", 7)
    obs = jaxsl.Profiles(**obs)
    cut = jaxsl.fit("dyer1974", obs, screen=jaxsl.Screen(max_zeta=0.3))
    assert cut.curves.zeta_range[1] < 0.4 < 1 < cut.curves.critical.zeta
    mild = jaxsl.fit("dyer1974", obs[20 * truth["inv_length"] < 0.3])
    assert (cut.curves.critical.answer, mild.curves.critical.answer) == (
        "still rises",
        "cannot tell",
    )
    for result in (cut, mild):
        assert result.parameters["ri_cr"].interval[1] == np.inf
        assert not any("max_zeta" in text for text in result.warnings)


@pytest.mark.parametrize(
    "limit",
    [
        {"max_zeta": 0.5},
        {"min_zeta": -0.5},
        {"min_ustar": 0.18},
        {"min_wind": 3.5},
        {"directions": [(180, 300)]},
    ],
    ids=lambda limit: next(iter(limit)),
)
@pytest.mark.exhaustive
def test_no_screen_moves_a_constant(limit):
    noise = {"ustar_noise": (0.03, 0.1), "wtheta_noise": (0.005, 0.2), "rho": 0.0}
    fits = [
        jaxsl.fit("dyer1974", observed(seed=seed, **noise), screen=jaxsl.Screen(**limit))
        for seed in range(3)
    ]
    assert all(result.n_profiles < 1200 for result in fits)
    for name, truth in {"gamma_m": 16, "gamma_h": 16, "beta_m": 5, "beta_h": 5}.items():
        found = [result.parameters[name] for result in fits]
        assert abs(np.mean([(x.value - truth) / x.stderr for x in found])) < 1.3, name


@pytest.mark.long
def test_subsets_that_differ_are_told_from_those_that_do_not():
    obs = observed(days=20)
    alike = jaxsl.fit(
        "dyer1974", obs, by=np.where(np.arange(960) < 950, np.arange(960) // 480, np.nan)
    )
    assert list(alike.subsets) == ["0.0", "1.0"] and min(alike.differences.values()) > 0.05
    assert alike.verdict == "sound" and "No subset holds 10 records" in alike.warnings[0]

    # Halving the heat flux and the gradient halves z/L, which doubles the constants.
    west, mean = np.arange(960) < 480, obs.theta.mean(axis=1, keepdims=True)
    share = np.where(west, 0.5, 1.0)[:, None]
    obs = obs.replace(theta=mean + share * (obs.theta - mean), wtheta=share * obs.wtheta)
    result = jaxsl.fit("dyer1974", obs.replace(wind_direction=np.where(west, 225, 45)), by="sector")
    assert holds(result.subsets["SW"].parameters["beta_m"], 10)
    assert holds(result.subsets["NE"].parameters["beta_m"], 5)
    assert result.differences["beta_m"] < 1e-4
    assert "subsets_disagree" in {finding.kind for finding in result.findings}


@pytest.mark.parametrize(
    ("by", "message"),
    [("season", "give sector, month"), ([1, 2], "one label for each"), ("group", "needs groups")],
)
def test_bad_subsets_are_named(by, message):
    with pytest.raises(jaxsl.InputError, match=message):
        jaxsl.fit("dyer1974", observed(days=1), by=by)


def test_curves_and_subsets_are_stored_and_shown(tmp_path):
    result = jaxsl.fit("dyer1974", observed(days=12), by="side", screen=jaxsl.Screen(max_zeta=1))
    assert not result.subsets["stable"].parameters["gamma_m"].determined
    assert not result.subsets["unstable"].parameters["beta_m"].determined
    jaxsl.save(result, path := tmp_path / "fit.json")
    loaded = jaxsl.load(path)
    assert loaded.curves.to_pandas().equals(result.curves.to_pandas())
    assert (loaded.curves.critical, loaded.differences) == (
        result.curves.critical,
        result.differences,
    )
    assert loaded.subsets["stable"].parameters == result.subsets["stable"].parameters
    page = jaxsl.plot.report(loaded)
    assert page.index("max_zeta 1") < page.index("Stability functions") < page.index("Constants")

    document = json.loads(path.read_text())
    document["curves"]["reach"]["phi_m"][3] = -1
    path.write_text(json.dumps(document))
    with pytest.raises(jaxsl.InputError, match="damaged"):
        jaxsl.load(path)


@pytest.mark.exhaustive
def test_one_residual_a_record_gives_intervals_that_hold():
    fits = [jaxsl.fit("dyer1974", observed(seed=seed, z=(10,))) for seed in range(3)]
    assert all(
        holds(x.parameters["beta_m"], 5) and holds(x.parameters["gamma_m"], 16) for x in fits
    )
