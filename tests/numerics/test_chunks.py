"""Batches of records, cut into chunks, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsl._numerics.chunks import Member, map_batch

LENGTHS = (1, 31, 32, 33, 700, 2, 513)


def kernel(shared, records, real, own):
    scaled = shared * own[0] * records["matrix"] + records["row"]
    return jnp.where(real, scaled, 0).sum(axis=-1), {"scaled": scaled, "sign": records["row"] > 0}


@pytest.mark.parametrize("route", ["in turn", "at once", "traced"])
def test_members_of_any_length_keep_their_own_records(route, dtype):
    random = np.random.default_rng(0)

    def normal(*shape):
        return random.normal(size=shape).astype(dtype)

    members = [Member({"matrix": normal(3, n), "row": normal(n)}, (normal(2),)) for n in LENGTHS]
    mesh = jax.sharding.Mesh(jax.devices()[:1], "records") if route == "at once" else None

    def run(shared):
        return map_batch(kernel, shared, members, mesh)

    found = (jax.jit(run) if route == "traced" else run)(dtype(2))
    for (records, (own,)), (total, each) in zip(members, found, strict=True):
        expected = 2 * own[0] * records["matrix"] + records["row"]
        assert each["scaled"].dtype == dtype
        np.testing.assert_allclose(each["scaled"], expected, atol=10 * np.finfo(dtype).eps)
        np.testing.assert_array_equal(each["sign"], records["row"] > 0)
        np.testing.assert_allclose(total, expected.sum(axis=1), atol=1e3 * np.finfo(dtype).eps)
