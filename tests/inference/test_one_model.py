"""Names, priors, weights, days and threads: what follows from there being one model."""

import jax
import numpy as np
import optax
import pytest

import jaxsl
from bench.scenarios import tower
from jaxsl._numerics.threads import in_threads
from jaxsl.observations._clusters import find_clusters

GRASS = jaxsl.datasets.prairie_grass()


@pytest.mark.parametrize("hours", [0, 7, 12])
def test_no_cluster_cuts_a_night_whatever_the_clock(hours):
    data = tower("ideal", days=8)[0]
    obs = jaxsl.Profiles(**data | {"time": data["time"] + np.timedelta64(hours, "h")})
    first = np.flatnonzero(np.diff(find_clusters(obs, "day").number)) + 1
    assert len(first) == 8 and (abs(first % 48 / 2 - 12) <= 3).all()


def test_threads_keep_the_default_device():
    with jax.default_device(device := jax.devices()[0]):
        seen = set(in_threads(lambda _: jax.config.jax_default_device, range(4)))
    assert seen == {device}


def test_nested_sides_keep_all_their_constants():
    class Mean(jaxsl.Side):
        first: jaxsl.Side
        second: jaxsl.Side

    closure = jaxsl.Closure(jaxsl.sides.Dyer(), Mean(jaxsl.sides.Gryanik(), jaxsl.sides.Grachev()))
    assert len(closure.constants) == len(jax.tree.leaves(closure)) == 13


@pytest.mark.parametrize(
    ("obs", "weights"), [(GRASS, -np.ones(70)), ({"grass": GRASS}, {"gras": np.ones(70)})]
)
def test_bad_weights_are_refused(obs, weights):
    with pytest.raises(jaxsl.InputError, match="weights"):
        jaxsl.calibrate("dyer1974", obs, weights=weights)


def test_no_wind_is_named_as_the_cause():
    with pytest.raises(jaxsl.InputError, match="every wind is missing"):
        jaxsl.fit("dyer1974", GRASS.replace(wind=np.nan * GRASS.wind))


@pytest.mark.long
def test_with_no_stable_record_ri_cr_has_the_interval_of_the_priors():
    days, priors = GRASS[GRASS.theta[:, 1] - GRASS.theta[:, -2] > 0.5], (5.0, 1.0)
    found = jaxsl.fit("dyer1974", days, priors=dict.fromkeys(["beta_m", "beta_h"], priors))
    expected = 0.2 * np.exp(np.array([-1.96, 1.96]) * 0.2 * 5**0.5)
    np.testing.assert_allclose(found.parameters["ri_cr"].interval, expected, 0.05)


@pytest.mark.exhaustive
def test_a_users_optimiser_keeps_its_state():
    seen = []

    def rate(count):
        jax.debug.callback(lambda n: seen.append(int(n)), count)
        return optax.linear_schedule(1e-5, 1e-2, 200)(count)

    # The plain model has the few constants that Adam can settle in a thousand steps.
    options = {"nuisance": False, "errors": jaxsl.Errors(), "loss": "least_squares"}
    jaxsl.calibrate("dyer1974", GRASS.replace(q=None), optimizer=optax.adam(rate), **options)
    assert len(seen) > 200 and seen == list(range(len(seen)))
