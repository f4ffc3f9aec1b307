"""What the closure's fitted constants show to be wrong with its form, or with the data."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from jaxsl.closures._closure import Closure
from jaxsl.closures._presets import PRESETS
from jaxsl.closures._presets import closure as published
from jaxsl.inference._curves import Curves
from jaxsl.inference.assess._free_fit import Rejection
from jaxsl.inference.assess._uncertainty import FALSE_ALARM
from jaxsl.inference.model._estimate import Estimate, Finding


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
    closure: Closure, curves: Curves, rejected: Mapping[str, Rejection]
) -> Iterator[Finding]:
    """For each side that the curves reject, where they part from the fitted closure."""
    for side, (function, zeta) in rejected.items():
        value, low, high = getattr(curves, function)(zeta)
        own = float(getattr(closure, function)(zeta))
        yield Finding(
            "form",
            f"The data reject this form in {side} air: at z/L = {zeta:.3g} they give {function} "
            f"{value:.3g} ({low:.3g} to {high:.3g}), and the form {own:.3g}. "
            "Quote the curves in place of that side's constants, or fit `closure=free`.",
        )


def differences(own: Mapping[str, Mapping[str, Estimate]]) -> dict[str, float]:
    """By constant, the p-value of Cochran's test that several fits share it."""
    levels = {}
    for name in dict.fromkeys(name for each in own.values() for name in each):
        found = [each[name] for each in own.values() if name in each]
        ends = [(x.value, *x.interval) for x in found if x.determined and x.stderr > 0]
        if len(ends := [row for row in ends if np.isfinite(row).all() and row[1] < row[2]]) > 1:
            values, lows, highs = (np.log(ends) if np.min(ends) > 0 else np.array(ends)).T
            # The half of an interval that faces the others allows for few days and for skew.
            reach = np.where(values < values.mean(), highs - values, values - lows)
            weights = (1.96 / np.maximum(reach, 1e-12)) ** 2
            scatter = weights @ (values - np.average(values, weights=weights)) ** 2
            levels[name] = float(special.chdtrc(len(values) - 1, scatter))
    return levels


def disagreement(
    own: Mapping[str, Mapping[str, Estimate]], levels: Mapping[str, float], noun: str
) -> Iterator[Finding]:
    """Constants on which sites, or subsets of the records, differ by more than their errors."""
    far = []
    for name in (name for name, level in levels.items() if level < FALSE_ALARM / len(levels)):
        values = {k: v[name].value for k, v in own.items() if name in v and v[name].determined}
        ends = sorted(values.items(), key=lambda pair: pair[1])
        far.append(f"{name} is {' and '.join(f'{x:.3g} ({k})' for k, x in (ends[0], ends[-1]))}")
    if far:
        yield Finding(
            f"{noun}_disagree",
            f"The {noun} disagree by more than their errors allow: {'; '.join(far[:4])}. Some may "
            "break similarity, or they span other stabilities under a form that fits neither. "
            "Quote the constants of each.",
        )
