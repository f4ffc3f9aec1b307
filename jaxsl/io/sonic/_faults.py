"""A sonic's faults that are no spikes: its own diagnostics, frozen stretches and slow sensors."""

import re

import numpy as np

from jaxsl.io.meanings._survey import Survey
from jaxsl.io.tables._times import cell_texts

_SONIC = r"(csat\w*|sonic|anem(ometer)?|irgason)"
_DIAGNOSTIC = re.compile(
    rf"diag(nostics?)?([\W_]?({_SONIC}|word))?|{_SONIC}[\W_]?(diag(nostics?)?|status)"
    r"|status([\W_]?code)?",
    re.IGNORECASE,
)
# A stretch is frozen after this many seconds: of the three winds together, and of one channel.
_ALL_WINDS, _ONE_CHANNEL, _FEWEST_REPEATS = 2.0, 30.0, 10


def _faulty(words: np.ndarray) -> np.ndarray | None:
    """Where a diagnostic word reports a fault; None if its codes cannot be told."""
    if np.mean(np.diff(words) % 64 == 1) > 0.5:  # A CSAT3 counts samples in its six lowest bits,
        return words >= 4096  # and has its four warnings in the highest.
    sound = words == 0
    if np.isin(words, (10, 11)).mean() > 0.5:  # Gill's 0A and 0B: sound, at the highest gain.
        sound |= np.isin(words, (10, 11))
    return ~sound if sound.any() else None


def diagnosed(found: Survey) -> np.ndarray:
    """The rows that the sonic's own diagnostic rejects."""
    table, none = found.table, np.zeros(found.rows, bool)
    applied = {flag for column in found.columns for flag in column.said.get("flag", ())}
    names = [
        column.name
        for column in found.columns
        if _DIAGNOSTIC.fullmatch(re.sub(r"\s*[(\[]\D*[)\]]$", "", column.name))
        and column.name not in applied
        and column.variable != "ignore"
    ]
    names = [name for name in names if not name.lower().startswith("status")] or names
    if not names:
        return none
    cure = "`flag` and `keep` in a site file apply"
    if len(names) > 1:
        table.notes.append(f"{' and '.join(names)} were not used; {cure} one")
        return none
    if table.frame[names[0]].dtype.kind in "fiu":
        words = np.nan_to_num(table.numbers(names[0]))
    else:
        texts, index = np.unique(cell_texts(table.frame[names[0]]), return_inverse=True)
        in_hex = [re.fullmatch(r"(0x)?[\da-f]{1,8}|(ok|good)?", text.lower()) for text in texts]
        codes = [-1 if not x else 0 if x[2] or not x[0] else int(x[0], 16) for x in in_hex]
        words = np.array(codes)[index]
    if (faulty := _faulty(words)) is None:
        table.notes.append(f"{names[0]} is never 0, so it was not used; {cure} it")
    elif faulty.any() and found.site.keep_flagged:
        table.notes.append(f"{names[0]} marks {faulty.sum()} samples, which are kept")
    elif faulty.any():
        table.notes.append(f"{names[0]} marks {faulty.sum()} samples missing")
        return faulty
    return none


def is_slow(values: np.ndarray) -> bool:
    """Whether a series mostly repeats itself, or goes on as it went. Turbulence does neither."""
    steps = np.diff(values[:100_000])
    steps = steps[np.isfinite(steps)]
    if steps.size < 100:
        return False
    return bool(np.mean(steps == 0) > 0.8 or steps[1:] @ steps[:-1] > 0.8 * (steps @ steps))


def _in_runs(repeats: np.ndarray, least: float) -> np.ndarray:
    """The samples that lie in a run of at least so many repeats."""
    edges = np.flatnonzero(np.diff(repeats, prepend=False, append=False)).reshape(-1, 2)
    marked = np.zeros(len(repeats), bool)
    for start, stop in edges[np.diff(edges).ravel() >= max(least, _FEWEST_REPEATS)]:
        marked[start:stop] = True
    return marked


def drop_frozen(periods: np.ndarray, rate: float) -> int:
    """Blank the samples that only repeat the last one, in (4, periods, samples), and count them.

    A channel that is constant through a whole period stays, since the others are still of use.
    """
    count = 0
    for period in periods.transpose(1, 0, 2):
        repeats = period[:, 1:] == period[:, :-1]
        frozen = _in_runs(repeats[:3].all(axis=0), _ALL_WINDS * rate)
        for channel, own in zip(period, repeats, strict=True):
            if np.fmax.reduce(channel) > np.fmin.reduce(channel):
                frozen |= _in_runs(own, _ONE_CHANNEL * rate)
        period[:, 1:][:, frozen] = np.nan
        count += int(frozen.sum())
    return count
