"""A search for a lower minimum of the cost, at which the stable layer is shallow.

The scalar fluxes fall with height by a product of two terms. Where the first is 0 the second has
no effect, so a fit can rest there although both together would explain the records better.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxsl.inference.model._estimate import Estimate, Finding
from jaxsl.inference.model.terms._divergence import Divergence
from jaxsl.inference.solve._descent import minimise, rough_tolerance
from jaxsl.inference.solve._objective import COLD_STEPS, evaluate
from jaxsl.inference.solve._restarts import restart_records
from jaxsl.inference.solve._stages import Minimum, pilot_records

_CLEAR_GAIN = 10.0  # If errors were independent, chance would give this once in 20,000 fits.


def second_minimum(minimum: Minimum, constants: Mapping[str, Estimate]) -> Iterator[Finding]:
    """A clearly lower minimum that moves one of the closure's constants by over its error."""
    problem, point, search = minimum.problem, minimum.point, minimum.problem.search
    found = problem.entries(owner=Divergence, constant="divergence")
    stuck = [i for i in found if search.free[i] and point.vector[i] < 0.01]
    names = list(problem.towers[0].model.closure.constants)
    told = [name for name in names if name in constants and 0 < constants[name].stderr < np.inf]
    if not (stuck and told):
        return
    problem, point = problem.replace(optimizer=None).taking(point, pilot_records(problem))
    tolerance, stage = rough_tolerance(problem), "seeking another minimum"
    own = minimise(problem, point, tolerance, stage)
    # The search starts from the depth of Zilitinkevich's layer.
    vector = np.where(np.isin(np.arange(len(own.vector)), stuck), 1.0, own.vector)
    other = evaluate(problem, vector, own.unknowns, steps=COLD_STEPS)
    other = minimise(problem, restart_records(problem, other), tolerance, stage)

    here, there = (problem.model_at(x.vector).closure.constants for x in (own, other))
    moved = [name for name in told if np.abs(there[name] - here[name]) > constants[name].stderr]
    if moved and other.cost < own.cost - _CLEAR_GAIN:
        listed = " and ".join(f"{name} {float(there[name]):.2g}" for name in moved)
        yield Finding(
            "second_minimum",
            f"The constants are not unique: if fluxes fall steeply with height at night, {listed} "
            "fit better still. The calmest records may reach above the surface layer: leave them "
            "out with `max_zeta=1`, or try `max_height=`.",
        )
