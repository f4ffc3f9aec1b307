"""A sonic's faults that are no spikes: its own diagnostics, frozen stretches and slow sensors."""

import re

import numpy as np

from jaxsl.io.meanings._column import Column
from jaxsl.io.meanings._survey import Survey
from jaxsl.io.tables._times import cell_texts

# These say that a column is a diagnostic, the surest first. The last must be mostly 0.
_DIAGNOSTICS = (
    r"diag(?!onal)",
    r"^(sonic|csat\w*|anem\w*)? ?status( code| word)?$",
    r"flag|err|\bq[acf]\b",
)
_OF_A_GAS = re.compile(r"irga(?!son)|\bli|7[257]00|co2|h2o|ch4|gas|ec1[05]|kh2|\bga\b|agc|cell")
# A stretch is frozen after this many seconds: of the three winds together, of one channel that
# seldom repeats itself, and of any one channel.
_ALL_WINDS, _LIVELY_CHANNEL, _ONE_CHANNEL, _FEWEST_REPEATS = 1.0, 10.0, 30.0, 10


def _faulty(words: np.ndarray) -> np.ndarray | None:
    """Where a diagnostic word reports a fault; None if its codes cannot be told."""
    if np.mean(np.diff(words) % 64 == 1) > 0.5:  # A CSAT3 counts samples in its six lowest bits,
        return words >= 4096  # and has its four warnings in the highest.
    sound = words == 0
    if np.isin(words, (10, 11)).mean() > 0.5:  # Gill's 0A and 0B: sound, at the highest gain.
        sound |= np.isin(words, (10, 11))
    return ~sound if sound.any() else None


def _diagnostics(found: Survey, channels: list[Column]) -> tuple[list[str], bool]:
    """The columns that may be this sonic's diagnostic, and whether their names leave no doubt."""
    applied = {flag for column in found.columns for flag in column.said.get("flag", ())}
    own = {re.sub(r"\s*[(\[].*", "", column.name).lower() for column in channels}
    texts = {
        c.name: " ".join(re.findall("[a-z0-9]+", re.sub(r"\s*[(\[]\D*[)\]]$", "", c.name.lower())))
        for c in found.columns
        if c.ignored and c.name not in applied and c.variable != "ignore"
        if "gas" not in c.ignored
    }
    for pattern in _DIAGNOSTICS:
        names = [
            name
            for name, text in texts.items()
            if re.search(pattern, text) and not _OF_A_GAS.search(text)
            if not own & {*text.split()}  # That is the flag of one channel.
        ]
        places = {name: re.findall(r"\d+", re.sub(r"(?i)csat3", "", name)) for name in names}
        here = [name for name in names if places[name] == re.findall(r"\d+", channels[0].name)]
        if names:
            return here or names, pattern != _DIAGNOSTICS[-1]
    return [], False


def diagnosed(found: Survey, channels: list[Column]) -> np.ndarray:
    """The rows that the diagnostic of the sonic with these channels rejects."""
    table, none = found.table, np.zeros(found.rows, bool)
    names, sure = _diagnostics(found, channels)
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
    if (faulty := _faulty(words)) is None or (not sure and faulty.mean() > 0.5):
        table.notes.append(f"{names[0]} is seldom or never 0, so it was not used; {cure} it")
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
    if steps.size < 100:  # It may be sampled more seldom than the rows are.
        return bool(np.isfinite(values[:100_000]).sum() > 10 + 10 * steps.size)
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
                stuck = _in_runs(own, _LIVELY_CHANNEL * rate)
                is_lively = (own & ~stuck).sum() < 0.1 * (~stuck).sum()
                frozen |= stuck if is_lively else _in_runs(own, _ONE_CHANNEL * rate)
        period[:, 1:][:, frozen] = np.nan
        count += int(frozen.sum())
    return count
