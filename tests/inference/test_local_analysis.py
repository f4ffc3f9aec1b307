"""The classic table, on profiles whose gradients are known."""

import numpy as np
import pytest

import jaxsl
from bench.towers import HEIGHTS, clean_tower
from jaxsl.observations._gradients import largest_richardson

NIGHTS = clean_tower(60, zeta=(0.01, 1.5), d=0.5).replace(d=0.5)


def test_log_linear_profiles_give_their_functions_exactly():
    table = jaxsl.local_analysis(NIGHTS)
    assert len(table) == 180 and table.time[3] == NIGHTS.time[1]
    np.testing.assert_allclose(table.z[:3], np.diff(HEIGHTS) / np.log(2))
    np.testing.assert_allclose(table.phi_m, 1 + 6 * table.zeta)
    np.testing.assert_allclose(table.phi_h, 1 + 7 * table.zeta)
    np.testing.assert_allclose(table.richardson, table.zeta * table.phi_h / table.phi_m**2)
    top = table.richardson[2::3].to_numpy()
    assert largest_richardson(NIGHTS, np.zeros(60, bool)) == pytest.approx(top.max(), 0.01)


def test_order_twins_gaps_and_fill_values_change_no_other_layer():
    columns = [3, 0, 1, 1, 2]
    wind = NIGHTS.wind[:, columns]
    wind[0, 0], wind[1, 4] = 9999, np.nan
    obs = NIGHTS.replace(wind=wind, z_wind=NIGHTS.z_wind[:, columns], sensors={})
    table = jaxsl.local_analysis(obs)
    assert table.record.value_counts()[[0, 1, 2]].tolist() == [2, 2, 3]
    np.testing.assert_allclose(table.phi_m, 1 + 6 * table.zeta)
    np.testing.assert_allclose(table.phi_h, 1 + 7 * table.zeta)


def test_noise_in_ustar_alone_shows_as_self_correlation():
    neutral = clean_tower(400, zeta=(0.001, 0.002))
    table = jaxsl.local_analysis(
        neutral.replace(ustar=np.random.default_rng(0).uniform(0.1, 0.6, (400, 1)))
    )
    assert min(table.attrs["correlation"], table.attrs["self_correlation"]) > 0.5


def test_what_is_not_measured_is_nan_or_named():
    table = jaxsl.local_analysis(NIGHTS.without_fluxes())
    assert table.phi_m.isna().all() and table.richardson.notna().all()
    with pytest.raises(jaxsl.InputError, match="two heights"):
        jaxsl.local_analysis(jaxsl.Profiles(z_wind=[2], wind=[[3.0]]))
