"""What `vmap` and moist air cost, and how many points the fixed pass leaves to the search."""

from functools import partial
from unittest import mock

import jax
import numpy as np

import jaxsl
from bench.timing import in_fresh_process, print_table, race
from bench.workload import COUPLED, HEIGHT, Case, on_device, solve, workload
from jaxsl._numerics import pointwise
from jaxsl.surface.bulk import _stability
from jaxsl.surface.coupled import _fixed_pass

POINTS = 500_000
DYER = jaxsl.closure("dyer1974")


def _prescribed(closure, x):
    air = {name: x[name] for name in ("wind", "theta", "z0m")}
    wtheta = 0.002 * x["wind"] * (x["theta_surface"] - x["theta"])
    return jaxsl.solve_prescribed_flux(closure, z=HEIGHT, wtheta=wtheta, **air)


def _given_ustar(closure, x):
    air = {name: x[name] for name in ("theta", "theta_surface", "z0h")}
    return jaxsl.solve_prescribed_ustar(closure, z=HEIGHT, ustar=0.06 * x["wind"], **air)


CASES = [
    Case("`solve_bulk`", solve, DYER, workload),
    Case("`solve_prescribed_flux`", _prescribed, DYER, workload),
    Case("`solve_prescribed_ustar`", _given_ustar, DYER, workload),
    Case("`solve_fluxes`, dry", lambda c, x: jaxsl.solve_fluxes(c, z=HEIGHT, **x), DYER, workload),
    *(COUPLED[name] for name in ("moist", "sea35", "ncar")),
]


def _fluxes(solver, closure, inputs):
    solution = solver(closure, inputs)
    return solution.ustar, solution.theta_star, solution.status


def costs():
    bulk, rows = on_device(workload(POINTS)), []
    for case in CASES:
        inputs, whole = on_device(case.workload(POINTS)), partial(case.solve, case.closure)
        scales = partial(_fluxes, case.solve, case.closure)
        runners = {
            "plain": partial(jax.jit(whole), inputs),
            "mapped": partial(jax.jit(jax.vmap(whole)), inputs),
            "bulk": partial(solve, case.closure, bulk),
        }
        if case.solve is not solve and "solve_fluxes" in case.label:
            runners["scales"] = partial(jax.jit(scales), inputs)
            runners["bulk scales"] = partial(jax.jit(partial(_fluxes, solve, case.closure)), bulk)
        time = race(runners, 3)
        pairs = [("mapped", "plain"), ("plain", "bulk"), ("scales", "bulk scales")]
        rows.append(
            [case.label, *(f"{time[a] / time[b]:.2f}" if a in time else "" for a, b in pairs)]
        )
    header = ["`vmap` over the plain call", "Cost over `solve_bulk`", "for the same three outputs"]
    print_table(["float64", *header], rows)


def settled():
    """With the search taken out, the points that it would have had stay NOT_CONVERGED."""

    def share(case):
        status = case.solve(case.closure, on_device(case.workload(POINTS), np.float32)).status
        return 100 * np.mean(status != jaxsl.Status.NOT_CONVERGED)

    with (
        mock.patch.object(pointwise, "redo_where", lambda *given, **_: given[4]),
        mock.patch.object(_stability, "on_accelerator", lambda step, state: step(state)),
        mock.patch.object(_fixed_pass, "by_platform", lambda x, cpu, accelerator: accelerator(x)),
    ):
        presets = {
            name: share(CASES[0]._replace(closure=jaxsl.closure(name)))
            for name in jaxsl.closure_names()
        }
        short = {f"`solve_bulk`, {name}": x for name, x in presets.items() if x < 99.9}
        rest = [x for x in presets.values() if x >= 99.9]
        shares = {f"`solve_bulk`, the least of {len(rest)} presets": min(rest)} | short
        shares |= {case.label: share(case) for case in (*CASES[1:3], *COUPLED.values())}
    rows = [[label, f"{value:.3f}"] for label, value in shares.items()]
    print_table(["float32, with an accelerator's steps", "Settled by the fixed pass, %"], rows)


if __name__ == "__main__":
    in_fresh_process(costs)
    in_fresh_process(settled)
