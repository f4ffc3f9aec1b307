"""What the closure's fitted constants show to be wrong with its form, or with the data."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from jaxsl._core.parameters import declared
from jaxsl.closures._presets import PRESETS
from jaxsl.closures._presets import closure as published
from jaxsl.inference.assess._uncertainty import Uncertainty
from jaxsl.inference.assess.checks._residuals import FALSE_ALARM, alarm_quantile
from jaxsl.inference.model._estimate import Estimate, Finding
from jaxsl.inference.model.terms._bends import Bends
from jaxsl.inference.solve._stages import Minimum

# A shallow night can mimic twice these bends of phi_m and phi_h. The forms that have no critical
# Ri need about four times as much.
_SLIGHT_BENDS = np.array([0.25, 0.5])


def unusual_constants(name: str, estimates: Mapping[str, Estimate]) -> Iterator[Finding]:
    """Constants of a preset that are far from the published ones, and clearly so."""
    if name not in PRESETS or name == "monin_obukhov1954":  # Its beta is known to be far too low.
        return
    usual, far = published(name).constants | {"ri_cr": float(published(name).ri_cr)}, {}
    for key in (key for key in estimates if 0 < usual.get(key, 0) < math.inf):
        value, (low, high) = (
            estimates[key].value / usual[key],
            np.divide(estimates[key].interval, usual[key]),
        )
        if (value > 2.5 and low > 1.5) or (value < 1 / 2.5 and high < 1 / 1.5):
            far[key] = value
    if far:
        listed = "; ".join(f"{k} {estimates[k].value:.3g} against {usual[k]:.3g}" for k in far)
        yield Finding(
            "unusual_constant",
            f"The fit is far from the published values ({listed}). Wind in another unit than m/s, "
            "wrong heights or a site where similarity fails are likelier than new physics. Check "
            "those, and see how the constants move with the levels admitted.",
            "unsound" if max(max(x, 1 / max(x, 1e-9)) for x in far.values()) > 5 else "doubtful",
        )


def rejected_form(
    minimum: Minimum, uncertainty: Uncertainty, ri_cr: Estimate
) -> tuple[list[Finding], Estimate]:
    """Test whether the stable functions want bending, and open Ri_cr's interval if they flatten."""
    problem = minimum.problem
    columns = [problem.entries(owner=Bends, constant=name) for name in declared(Bends)]
    if not (columns[0] and uncertainty.free[problem.is_shared].any()):
        return [], ri_cr
    step, covariance, freedom = uncertainty.score_test(columns[0] + columns[1])
    # The sites' bends are averaged by their precision.
    weights = np.kron(np.eye(2), np.ones(len(columns[0]))) / np.diag(covariance)
    weights /= weights.sum(axis=1, keepdims=True)
    bends, covariance = weights @ step, weights @ covariance @ weights.T
    t = bends / np.sqrt(np.diag(covariance))
    joint = bends @ np.linalg.solve(covariance, bends) / 2
    is_chance = joint < special.fdtri(2, min(freedom, 1e6), 1 - 2 * FALSE_ALARM)
    if is_chance or (np.abs(bends) < _SLIGHT_BENDS).all():
        return [], ri_cr
    which = int(np.argmax(np.abs(t)))
    change = "levels off" if bends[which] > 0 else "steepens"
    message = (
        f"The data reject this form in stable air: {('phi_m', 'phi_h')[which]} {change} with z/L "
        f"more than it allows (t = {abs(t[which]):.1f}). "
    )
    if (bends > 2 * _SLIGHT_BENDS).any() and math.isfinite(ri_cr.value):
        message += "They may have no critical Ri at all. "
        note = "the data prefer functions that level off, which have no critical value"
        interval = (ri_cr.interval[0], math.inf)
        ri_cr = dataclasses.replace(ri_cr, interval=interval, determined=False, note=note)
    else:
        message += "The top of the tower may be above the surface layer: try `max_height=`. "
    message += "Rank other forms with compare, or keep to weaker stability with `max_zeta=1`."
    return [Finding("form", message)], ri_cr


def disagreement(own: Mapping[str, Mapping[str, Estimate]]) -> Iterator[Finding]:
    """Constants on which two sites differ by more than their errors allow."""
    differences = [
        (name, a, b)
        for a, b in itertools.combinations(own, 2)
        for name in own[a]
        if name in own[b] and all(0 < own[site][name].stderr < math.inf for site in (a, b))
    ]
    far = []
    for name, a, b in differences:
        first, second = own[a][name], own[b][name]
        # Each interval's half that faces the other site allows for few days and for skew.
        low, high = sorted((first, second), key=lambda estimate: estimate.value)
        reach = math.hypot(low.interval[1] - low.value, high.value - high.interval[0]) / 1.96
        if high.value - low.value > alarm_quantile(math.inf, len(differences)) * reach:
            far.append(f"{name} is {first.value:.3g} at {a} and {second.value:.3g} at {b}")
    if far:
        yield Finding(
            "sites_disagree",
            f"The sites disagree by more than their errors allow: {'; '.join(far[:4])}. One may "
            "break similarity, or they span other stabilities under a form that fits neither. "
            "Quote each site's own constants, or fit them over one range with `max_zeta=`.",
        )
