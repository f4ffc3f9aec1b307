"""Terms, observables, checks and priors of a user's own, through every door."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsl
from bench.scenarios import phi, tower
from jaxsl import InputError

SAMPLE = Path(__file__).parent.parent / "io" / "samples" / "fit_format_3.json"


class Shadow(jaxsl.Term):
    depth: float = jaxsl.param(0.0, prior=(0.0, 0.2))

    def reading(self, variable, value, z, record):
        wake = jnp.exp(8 * (jnp.cos(jnp.radians(record.wind_direction - 270)) - 1))
        return value * (1 - self.depth * wake) if variable == "wind" else value


class SigmaU(jaxsl.Observable):
    ratio: float = jaxsl.param(2.0, positive=True)

    def predict(self, z, record):
        return self.ratio * record.ustar


PARTS = {"terms": {"shadow": Shadow()}, "observables": {"sigma_u": SigmaU()}}


def shadowed(seed=3, days=8):
    data, truth = tower("ideal", seed, days=days)
    random = np.random.default_rng(seed)
    direction = random.uniform(0, 360, 48 * days)
    wake = np.exp(8 * (np.cos(np.radians(direction - 270)) - 1))[:, None]
    sigma_u = 2.4 * truth["ustar"] * random.normal(1, 0.08, 48 * days)
    data |= {"wind": data["wind"] * (1 - 0.15 * wake), "wind_direction": direction}
    return jaxsl.Profiles(**data, extra={"sigma_u": ([5.0], sigma_u[:, None])}), truth


OBS, TRUTH = shadowed()


def holds(estimate, truth, width):
    low, high = estimate.interval
    return low < truth < high < low + width


def too_deep(result):
    depth = result.parameters["shadow.depth"].value
    return [jaxsl.Finding("shadow", f"The mast takes {depth:.0%}.")] * (depth > 0.1)


@pytest.fixture(scope="module")
def result():
    return jaxsl.fit("dyer1974", OBS, checks=[too_deep], **PARTS)


@pytest.mark.long
def test_a_term_an_observable_and_a_check_take_part(result):
    assert holds(result.parameters["shadow.depth"], 0.15, 0.1)
    assert holds(result.parameters["sigma_u.ratio"], 2.4, 0.3)
    assert [finding.kind for finding in result.findings] == ["shadow"]
    found = jaxsl.calibrate("dyer1974", result.observations, **PARTS).parameters
    assert found["shadow.depth"] == pytest.approx(result.parameters["shadow.depth"].value)


@pytest.mark.long
def test_a_saved_fit_asks_for_its_classes_only_to_predict(result, tmp_path):
    jaxsl.save(result, tmp_path / "fit.json")
    bare = jaxsl.load(tmp_path)
    assert (bare.parameters, bare.findings) == (result.parameters, result.findings)
    with pytest.raises(InputError, match="without the class Shadow"):
        jaxsl.retrieve(bare, OBS)
    found = jaxsl.retrieve(jaxsl.load(tmp_path, **PARTS), OBS.without_fluxes())
    in_wake = abs(OBS.wind_direction - 270) < 15
    assert abs(np.median((found.ustar / TRUTH["ustar"])[in_wake]) - 1) < 0.03


@pytest.mark.long
def test_several_sites_and_a_comparison_have_the_parts():
    both = jaxsl.fit("dyer1974", {"a": OBS, "b": shadowed(4)[0]}, **PARTS).parameters
    assert holds(both["a.shadow.depth"], 0.15, 0.1) and holds(both["b.sigma_u.ratio"], 2.4, 0.3)
    closures = {"true": "dyer1974", "wrong": jaxsl.closure("dyer1974", beta_m=9.0)}
    ranking = jaxsl.compare(OBS, closures, refit=False, folds=2, **PARTS).ranking
    assert ranking[0].name == "true" and ranking[1].interval[0] > 0


@pytest.mark.long
def test_a_prior_on_ri_cr_is_weighed_against_the_data():
    obs = jaxsl.Profiles(**tower("ideal", 7, days=12)[0])
    alone = jaxsl.fit("dyer1974", obs, cluster="none").parameters["ri_cr"]
    found = jaxsl.fit("dyer1974", obs, priors={"ri_cr": (0.23, 0.01)}).parameters["ri_cr"]
    weights = [(alone.value / alone.stderr) ** 2, 23.0**2]
    expected = np.exp(np.average(np.log([alone.value, 0.23]), weights=weights))
    assert found.value == pytest.approx(expected, 0.015) and found.value > 1.03 * alone.value


@pytest.mark.exhaustive
def test_the_built_in_observables_recover_their_constants_and_a_scalars_flux():
    data, truth = tower("ideal", 5, days=8)
    random, ustar, zeta = np.random.default_rng(0), truth["ustar"], 5 * truth["inv_length"]
    star, (nodes, weights) = truth["wtheta"] / ustar, np.polynomial.legendre.leggauss(30)
    flux, z = random.uniform(-0.4, 0.4, len(ustar)), data["z_wind"]
    inside = z[:, None] ** ((nodes + 1) / 2) * truth["inv_length"][:, None, None]
    rise = phi("dyer", inside)[1] @ weights * np.log(z) / 2 / 0.4
    convection, stable = 1 - np.minimum(zeta, 0) * [[3], [9.5]], np.maximum(zeta, 0)
    values = {
        "sigma_w": 1.3 * ustar * convection[0] ** (1 / 3) * (1 + 0.2 * stable),
        "sigma_theta": np.hypot(2.2 * star * convection[1] ** (-1 / 3) / (1 + 0.5 * stable), 0.05),
        "co2_flux": flux,
    }
    extra = {k: ([5.0], (v * random.normal(1, 0.07, len(v)))[:, None]) for k, v in values.items()}
    extra["co2"] = z, random.normal(420 - 0.8 * (flux / ustar)[:, None] * rise, 0.05)
    obs = jaxsl.Profiles(**data, extra=extra)
    result = jaxsl.fit("dyer1974", obs, observables=list(extra))
    assert holds(result.parameters["sigma_w.neutral"], 1.3, 0.3)
    assert holds(result.parameters["sigma_theta.neutral"], 2.2, 0.6)
    assert holds(result.parameters["co2.schmidt"], 0.8, 0.3)
    found = jaxsl.retrieve(result, obs.without_fluxes()).extra["co2_flux"]
    assert np.nanmedian(abs(found / flux - 1)) < 0.08


class Broken(jaxsl.Term):
    how: str
    size: float = jaxsl.param(0.1)

    def reading(self, variable, value, z, record):
        if variable != ("wnid" if self.how == "misspelt" else "wind"):
            return value
        return value[:2] if self.how == "shape" else value * jnp.sqrt(-self.size)


@pytest.mark.usefixtures("compile_quickly")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": {"mine": Broken("shape")}}, "of 'mine' returned shape"),
        ({"terms": {"mine": Broken("nan")}}, "'mine' gives NaN"),
        ({"terms": {"mine": Broken("misspelt")}}, "'mine' changes no reading"),
        ({"terms": {"sigma_u": Shadow()}, "observables": PARTS["observables"]}, "also the name"),
        ({"terms": {"mine": Shadow}}, "give an instance"),
        ({"observables": {"sigma_v": SigmaU()}}, "'sigma_v' has no values"),
        ({"observables": ["sigma_u"]}, "no observable is built in"),
        ({"checks": ["mine"]}, "give functions"),
        ({"priors": {"ri_cr": (-1, 1)}}, "needs a possible value"),
    ],
)
def test_a_bad_part_is_named(options, message):
    with pytest.raises(InputError, match=message):
        jaxsl.fit("dyer1974", OBS[:48], **options)


def test_format_3_opens_whole(tmp_path):
    stored, result = json.loads(SAMPLE.read_text()), jaxsl.load(SAMPLE, **PARTS)
    assert result.site.terms["shadow"].depth == stored["parameters"]["shadow.depth"]["value"]
    assert result.curves.phi_m(0.5).low < 3.5 < result.curves.phi_m(0.5).high
    for own in (result, jaxsl.load(SAMPLE)):
        jaxsl.save(own, tmp_path / "again.json")
        again = json.loads((tmp_path / "again.json").read_text())
        assert again == stored | {"jaxsl_version": jaxsl.__version__}


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (("parameters", "beta_m", "value"), 7.0, "edit both"),
        (("site", "z0m"), -0.1, "must be positive"),
        (("site", "observables", "sigma_u", "fields", "ratio"), -2.0, "must be positive"),
    ],
)
def test_an_edited_or_impossible_fit_is_refused(tmp_path, keys, value, message):
    inner = document = json.loads(SAMPLE.read_text())
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = value
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        jaxsl.load(tmp_path, **PARTS)
