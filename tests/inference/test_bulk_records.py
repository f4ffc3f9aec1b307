"""One level and the surface, on records made in NumPy."""

import numpy as np
import pytest

import jaxsl
from bench.towers import TRUTH, bulk_records

ROUGHNESS = {"z0m": 0.03, "z0h": 4e-4}


@pytest.fixture(scope="module")
def result():
    return jaxsl.fit("dyer1974", bulk_records(720, **ROUGHNESS))


@pytest.mark.parametrize("name", [*TRUTH, "z0h"])
@pytest.mark.long
def test_one_level_gives_back_the_constants(result, name):
    found = result.parameters[name]
    assert found.determined and found.interval[0] < (TRUTH | ROUGHNESS)[name] < found.interval[1]


def test_one_level_is_sound_and_is_saved_whole(result, tmp_path):
    assert (result.verdict, result.warnings) == ("sound", ())
    jaxsl.save(result, tmp_path / "fit.json")
    loaded = jaxsl.load(tmp_path / "fit.json")
    assert (loaded.site, loaded.errors) == (result.site, result.errors)


@pytest.mark.long
def test_retrieve_inverts_bulk_records():
    obs = bulk_records(60, noise=0, **ROUGHNESS)
    closure = jaxsl.closure("dyer1974").replace(**{k: TRUTH[k] for k in list(TRUTH)[:4]})
    found = jaxsl.retrieve(closure, obs.without_fluxes(), **ROUGHNESS)
    np.testing.assert_allclose(found.ustar, obs.ustar[:, 0], rtol=1e-5)
    np.testing.assert_allclose(found.wtheta, obs.wtheta[:, 0], rtol=1e-4)
    with pytest.warns(UserWarning, match="theta_surface went unused for want of z0h"):
        found = jaxsl.retrieve(closure, obs.without_fluxes(), z0m=0.03)
    assert (found.status == jaxsl.Status.MISSING).all()


@pytest.mark.exhaustive
def test_profiles_and_a_wet_surface_give_z0h_and_z0q_without_fluxes():
    obs = bulk_records(480, heights=[2, 5, 10], z0q=2e-3, **ROUGHNESS).without_fluxes()
    found = jaxsl.fit("dyer1974", obs).parameters
    for name, true in (ROUGHNESS | {"z0q": 2e-3}).items():
        low, high = found[name].interval
        assert low < true < high < 30 * low, name


@pytest.mark.exhaustive
def test_one_level_with_no_flux_tells_nothing():
    found = jaxsl.fit("dyer1974", bulk_records(240, **ROUGHNESS).without_fluxes()).parameters
    assert not any(found[name].determined for name in ("z0m", "z0h", "beta_m", "ri_cr"))


def test_bad_surface_input_is_named():
    obs = bulk_records(30, **ROUGHNESS)
    with pytest.raises(jaxsl.InputError, match="theta_surface is below 150 K"):
        jaxsl.fit("dyer1974", obs.replace(theta_surface=obs.theta_surface - 273.15))
    with pytest.raises(jaxsl.InputError, match="z0h needs theta_surface"):
        jaxsl.fit("dyer1974", obs.replace(theta_surface=None), z0h=1e-3)
    with pytest.raises(jaxsl.InputError, match="z0h is -1"):
        jaxsl.retrieve("dyer1974", obs, 0.03, z0h=-1)
