"""Solve and fit on four devices, and print the results: sharded_run.py [PORT PROCESS_OF_TWO]."""

import json
import re
import sys
from unittest import mock

import jax
import numpy as np

import jaxsl
from bench.towers import noisy_tower
from jaxsl._numerics import chunks
from jaxsl.inference.solve._objective import evaluate_chunk


def collectives(compiled):
    """The kinds of traffic between devices, and the most numbers that one message holds."""
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    found = re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", compiled.as_text())
    shapes = [shape for text, _ in found for shape in re.findall(r"\[([\d,]*)\]", text)]
    sizes = [int(np.prod([int(n) for n in shape.split(",") if n])) for shape in shapes]
    return {"kinds": sorted({kind for _, kind in found}), "largest": max(sizes, default=0)}


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    if sys.argv[1:]:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

    dyer, mesh = jaxsl.closure("dyer1974"), jax.sharding.Mesh(jax.devices(), "points")
    sharding = jax.NamedSharding(mesh, jax.P("points"))
    winds = np.linspace(0.05, 12, 40_000)
    wind = jax.make_array_from_callback(winds.shape, sharding, winds.__getitem__)

    @jax.jit
    def solve(wind):
        return jaxsl.solve_bulk(dyer, wind=wind, theta=290, theta_surface=292, z=10, z0m=0.1)

    solution, obs = solve(wind), noisy_tower(240)
    with mock.patch.object(chunks, "all_chunks", wraps=chunks.all_chunks) as spy:
        result = jaxsl.fit(dyer, obs, mesh=mesh)
    a_pass = next(call.args for call in spy.call_args_list if call.args[0] is evaluate_chunk)
    report = {
        "devices": jax.device_count(),
        "stays_sharded": all(
            x.sharding.is_equivalent_to(sharding, 1) for x in jax.tree.leaves(solution)
        ),
        "mean_ustar": float(solution.ustar.mean()),
        "solver": collectives(solve.lower(wind).compile()),
        "fit": collectives(chunks.all_chunks.lower(*a_pass).compile()),
        "constants": result.to_pandas()[["value", "stderr"]].to_numpy().tolist(),
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main()
