"""Pile-up from trains of shaped pulses. It shares neither code nor formula with the model's.

A Poisson train falls into bursts, in which each pulse arrives before the last one has ended. The waveforms
of many bursts are sampled once. Each is then weighted by how often it occurs at a given rate and spectrum,
which makes the result exact in expectation, and smooth in both. Time is in units of the dead time.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

Floats = NDArray[np.float64]
Logic = Literal["paralysable", "non-paralysable"]

_BURSTS = {1: 2**12, 2: 2**15, 3: 2**13, 4: 2**12, 5: 2**10, 6: 2**9, 7: 2**8, 8: 2**7}
"""How many are sampled, by their number of pulses. Longer ones are rare below a dead fraction of 40 %."""
_SAMPLES = 32  # of the waveform, per dead time
_SPECTRA_AT_ONCE = 32


def shape(time: Floats) -> Floats:
    """A pulse of height 1 that lasts from 0 to 1: it rises in a third of that time, and falls slowly."""
    inside = np.clip(time, 0, 1)
    return np.asarray(inside**2 * (1 - inside) ** 4 * 729 / 16)


@dataclass(frozen=True)
class _Bursts:
    heights: NDArray[np.intp]
    """Shape (pulse, burst), in keV."""
    duration: Floats
    extrema: Floats
    signs: Floats
    """Both of shape (extremum, burst). A peak adds a count at each threshold below it; a valley takes one."""


class PulseTrain:
    """Args:
    logic: A `paralysable` counter counts each time the signal rises through a threshold. A
        `non-paralysable` one is opened by a pulse for one dead time, and counts the highest signal in it.
    typical: Pulses by height in steps of 1 keV from zero, in any unit, to draw the sampled heights from.
    """

    def __init__(self, logic: Logic, typical: Floats) -> None:
        # The root favours rare heights, which a sample's hardening makes common.
        self._drawn = np.sqrt(typical) / np.sqrt(typical).sum()
        self._bursts = [_sample(logic, self._drawn, size) for size in _BURSTS]

    def excess(self, pulses: Floats, height_kev: Floats) -> Floats:
        """Counts above each height less those that the pulses would give singly, shape (spectrum, height).

        `pulses` (spectrum, height) and the result are per dead time.
        """
        piled = self._bursts[1:]
        gains = [_gain(bursts, height_kev) for bursts in piled]
        excess = np.zeros((len(pulses), height_kev.size))
        for start in range(0, len(pulses), _SPECTRA_AT_ONCE):
            part = slice(start, start + _SPECTRA_AT_ONCE)
            for bursts, gain in zip(piled, gains, strict=True):
                excess[part] += self._frequency(bursts, pulses[part]).T @ gain
        return excess

    def spacing(self, pulses: Floats, height_kev: Floats) -> Floats:
        """How much quieter than Poisson's the counts above two heights are: shape (spectrum, height, height).

        With mean rates m₁ and m₂, their covariance per dead time is Poisson's less m₁ m₂ times the result.
        Each burst and the pause after it are independent of the rest, so renewal theory gives it.
        """
        sharp = np.floor(height_kev) + 0.5
        counted = np.concatenate([_crossings(bursts.extrema, bursts.signs, sharp) for bursts in self._bursts])
        duration = np.concatenate([bursts.duration for bursts in self._bursts])
        spacing = np.zeros((len(pulses), sharp.size, sharp.size))
        for spectrum, result in zip(pulses, spacing, strict=True):
            frequency = np.concatenate(
                [self._frequency(bursts, spectrum[None])[:, 0] for bursts in self._bursts]
            )
            pause = 1 / max(spectrum.sum(), 1e-30)
            frequency = frequency / max(frequency @ (duration + pause), 1e-30)
            rate = frequency @ counted
            deviation = counted - np.outer(duration + pause, rate)
            covariance = (deviation.T * frequency) @ deviation + np.outer(
                rate, rate
            ) * frequency.sum() * pause**2
            poisson = np.where(sharp[:, None] > sharp, rate[:, None], rate)
            result[:] = (poisson - covariance) / np.maximum(np.outer(rate, rate), 1e-30)
        return spacing

    def _frequency(self, bursts: _Bursts, pulses: Floats) -> NDArray[np.float32]:
        """How often each burst occurs per dead time, shape (burst, spectrum)."""
        odds = (pulses / np.maximum(self._drawn, 1e-30)).T.astype(np.float32)
        # No other pulse may arrive from one dead time before the burst until it has ended.
        quiet = np.outer(bursts.duration + 1, pulses.sum(axis=1)).astype(np.float32)
        frequency = np.exp(-quiet) / bursts.duration.size
        for heights in bursts.heights:
            frequency *= odds[heights]
        return np.asarray(frequency)


def _gain(bursts: _Bursts, height_kev: Floats) -> NDArray[np.float32]:
    """What each burst counts above each height, less what its pulses count singly: shape (burst, height)."""
    singly = _crossings(bursts.heights.astype(float), np.ones(bursts.heights.shape), height_kev, 1.0)
    return _crossings(bursts.extrema, bursts.signs, height_kev, 1.0) - singly


def _crossings(
    levels: Floats, signs: Floats, height_kev: Floats, blur_kev: float = 1e-3
) -> NDArray[np.float32]:
    """Shape (burst, height). With a blur of 1 keV, a level stands for the keV around it."""
    thresholds = (height_kev / blur_kev - 0.5).astype(np.float32)
    counts = np.zeros((levels.shape[1], height_kev.size), np.float32)
    for level, sign in zip((levels / blur_kev).astype(np.float32), signs.astype(np.float32), strict=True):
        counts += sign[:, None] * np.clip(level[:, None] - thresholds, 0, 1)
    return counts


@lru_cache
def _points(size: int) -> Floats:
    return np.asarray(qmc.Sobol(2 * size - 1, rng=size).random(_BURSTS[size]).T)


def _sample(logic: Logic, odds: Floats, size: int) -> _Bursts:
    points = _points(size)
    heights = np.searchsorted(np.cumsum(odds), points[0::2] * (1 - 1e-12))
    arrivals = np.cumsum(np.pad(points[1::2], ((1, 0), (0, 0))), axis=0)
    # The samples meet the first pulse's peak, at a third of its length.
    time = (np.arange(-_SAMPLES // 3, size * _SAMPLES) / _SAMPLES + 1 / 3)[:, None]
    signal = np.zeros((time.size, heights.shape[1]))
    for height, arrival in zip(heights, arrivals, strict=True):
        signal += height * shape(time - arrival)
    if logic == "paralysable":
        extrema, signs = _turning_points(signal, size)
    else:
        extrema, signs = _held_peaks(signal, time, arrivals)
    return _Bursts(heights, arrivals[-1] + 1, extrema, signs)


def _turning_points(signal: Floats, size: int) -> tuple[Floats, Floats]:
    before = signal[1:-1] - signal[:-2]
    after = signal[2:] - signal[1:-1]
    turns = ((before > 0) & (after <= 0)).astype(float) - ((before < 0) & (after > 0))
    first = np.argsort(turns == 0, axis=0, kind="stable")[: 2 * size - 1]
    return np.take_along_axis(signal[1:-1], first, 0), np.take_along_axis(turns, first, 0)


def _held_peaks(signal: Floats, time: Floats, arrivals: Floats) -> tuple[Floats, Floats]:
    peaks = np.zeros(arrivals.shape)
    opens = np.zeros(arrivals.shape)
    busy_until = np.zeros(arrivals.shape[1])
    for index, arrival in enumerate(arrivals):
        opens[index] = arrival >= busy_until
        busy_until = np.where(opens[index], arrival + 1, busy_until)
        peaks[index] = signal.max(axis=0, where=(time >= arrival) & (time < arrival + 1), initial=0)
    return peaks, opens
