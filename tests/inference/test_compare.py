"""`compare` by cost on several sites and on flawed towers."""

import pytest

import jaxsl
from bench.scenarios import tower
from bench.towers import noisy_tower

pytestmark = pytest.mark.long


def profiles(name, seed=0, **changes):
    return jaxsl.Profiles(**tower(name, seed, **changes)[0])


def test_the_true_form_wins_on_held_out_days():
    comparison = jaxsl.compare(noisy_tower(), ["dyer1974", "hansen1977"], folds=3)
    # The published constants may tie with the refitted ones, since nuisance terms can make up
    # their small difference from the truth. The wrong form may not.
    assert [rank.name for rank in comparison.ranking] == ["dyer1974"] * 2 + ["hansen1977"] * 2
    assert all(rank.interval[0] > 0 for rank in comparison.ranking[2:])
    assert len(comparison.to_pandas()) == 4
    assert comparison.constant_beta.answer == "yes"
    assert jaxsl.plot.ranking(comparison).axes


@pytest.mark.parametrize(("cluster", "held_out"), [("site", "2 whole sites"), ("day", "14 days")])
def test_the_true_form_wins_over_two_sites_of_other_roughness(cluster, held_out):
    # Six calendar days touch seven nights.
    sites = {
        "ice": profiles("ideal", 1, days=6, z0m=0.001),
        "crop": profiles("ideal", 2, days=6, z0m=0.1),
    }
    wrong = jaxsl.closure("dyer1974", beta_m=9.0, gamma_h=5.0)
    entries = {"true": "dyer1974", "wrong": wrong}
    found = jaxsl.compare(sites, entries, cluster=cluster, folds=2)
    last = found.ranking[-1]
    assert (last.name, last.refitted) == ("wrong", False) and last.interval[0] > 0
    refitted = next(rank for rank in found.ranking if rank.name == "wrong" and rank.refitted)
    assert refitted.constants["beta_m"] == pytest.approx(5, rel=0.15)
    assert refitted.difference < 0.3 * last.difference
    assert found.held_out.startswith(held_out)


@pytest.mark.parametrize(("name", "denied"), [("shallow20", False), ("grachev", True)])
@pytest.mark.exhaustive
def test_a_critical_ri_is_denied_only_where_there_is_none(name, denied):
    found = jaxsl.compare(profiles(name), ["dyer1974", "grachev2007"], folds=2)
    assert (found.critical_ri.answer == "no") == denied
