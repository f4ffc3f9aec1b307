"""Put time-stamped samples on an even grid, and cut the grid into averaging periods."""

import numpy as np

from jaxsl._core.errors import InputError
from jaxsl.turbulence._sonic import FEWEST_SAMPLES

SECOND = np.timedelta64(1, "s")
SLOWEST_RATE, FASTEST_RATE = 0.99, 1e4
USE_RATE = "give `rate=` in Hz to take the rows as consecutive samples"


def in_order(
    samples: np.ndarray, times: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted by time, without rows that have no time or that repeat another."""
    if np.isnat(times).any() or (np.diff(times) < 0 * SECOND).any():
        order = np.argsort(times, kind="stable")[: np.sum(~np.isnat(times))]
        samples, times = samples[:, order], times[order]
    repeats = np.flatnonzero(times[1:] == times[:-1])
    if not repeats.size:
        return samples, times
    same = np.isclose(samples[:, repeats], samples[:, repeats + 1], equal_nan=True).all(axis=0)
    if not same.all():
        shared = times[repeats[~same][0]]
        text = shared.astype("M8[ms]") if times.dtype.kind == "M" else f"{shared / SECOND:g} s"
        raise InputError(
            f"different samples share the time {text}: the times are too coarse, or the files are "
            f"of different sonics; name one sonic's files, or {USE_RATE}"
        )
    notes.append(f"rows left out because they repeat others: {repeats.size}")
    return np.delete(samples, repeats, axis=1), np.delete(times, repeats)


def _usual_step(steps: np.ndarray) -> float:
    """The mean of the steps that are no gaps, which averages out the rounding of the times."""
    typical = np.quantile(steps, 0.5, method="lower")
    return steps[np.abs(steps / typical - 1) < 0.6].mean()


def _refuse_mixed_rates(files: list[np.ndarray], rate: float) -> None:
    """A slower file among faster ones would pass for one with every other sample missing."""
    for times in files if len(files) > 1 else []:
        steps = np.diff(np.unique(times[~np.isnat(times)])) / SECOND
        if steps.size >= FEWEST_SAMPLES and not 0.9 < (step := _usual_step(steps)) * rate < 1.1:
            raise InputError(
                f"one file has a sample every {step:g} s and the others every {1 / rate:g} s; "
                "analyse them separately"
            )


def positions(times: np.ndarray, files: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Each sample's number on an even grid, and the rate. Steps round singly, to absorb jitter."""
    steps = np.diff(times) / SECOND
    rate = 1 / _usual_step(steps)
    rate = round(rate) if abs(rate - round(rate)) < 0.002 * rate else rate
    if not SLOWEST_RATE <= rate <= FASTEST_RATE:
        raise InputError(
            f"the rows are {1 / rate:g} s apart; spectra need raw samples at 1 Hz to 10 kHz"
        )
    _refuse_mixed_rates(files, rate)
    strides = np.rint(steps * rate).clip(min=1)
    # Times that arrive in bursts would gain false gaps, and every frequency would shift.
    if abs((strides - steps * rate).sum()) > 2 + 0.005 * steps.size:
        raise InputError(f"the times are too uneven to place the samples; {USE_RATE}")
    return np.concatenate([[0], np.cumsum(strides.astype(np.int64))]), float(rate)


def cut(
    numbers: np.ndarray, size: int, phases: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each sample's period and place in it, and the size of a period.

    Periods start afresh after a break of a period or more, and shrink to the longest stretch.
    With `phases`, the samples' distances from a mark on the clock, they start on such marks.
    """
    firsts = np.flatnonzero(np.diff(numbers, prepend=-size) >= size)
    lengths = np.diff(firsts, append=numbers.size)
    origins = numbers[firsts] - (0 if phases is None else phases[firsts])
    offsets = numbers - np.repeat(origins, lengths)
    size = size if phases is not None else min(size, int(offsets.max()) + 1)
    period, place = np.divmod(offsets, size)
    starts = np.diff(period, prepend=-1) != 0
    starts[firsts] = True
    return np.cumsum(starts) - 1, place, size
