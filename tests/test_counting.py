"""The simulated detector's physics."""

import numpy as np
import pytest

import px3ctl
from px3ctl.hal import Context, DetectorSettings, SourceSettings
from px3ctl.physics.attenuation import solid_absorbance
from px3ctl_simulators import pulse_train
from px3ctl_simulators.scene import Scene
from support import phantom, small

BEAM = SourceSettings(50, 350, "middle")
BINS = DetectorSettings(33, 38, 1.0)
HEIGHTS = np.arange(50)
PULSES = np.exp(-HEIGHTS / 25) * (HEIGHTS > 8)
PULSES *= 0.3 / PULSES.sum()  # per dead time
THRESHOLDS = np.array([5.5, 15.5, 30.5, 42.5])
FRAME = 50


def scene(**truth):
    return Scene(Context(px3ctl.load_instrument(small(**truth)), experiment=phantom(), seed=0))


def counts_in_a_long_train(logic):
    """Counts (frame, threshold) in frames of FRAME dead times, from one waveform with no sampling tricks."""
    rng, samples, length = np.random.default_rng(1), 32, 400_000
    arrivals = np.sort(rng.integers(length * samples, size=rng.poisson(length * PULSES.sum())))
    heights = rng.choice(PULSES.size, arrivals.size, p=PULSES / PULSES.sum())
    impulses = np.bincount(arrivals, heights, length * samples)
    signal = np.convolve(impulses, pulse_train.shape(np.arange(samples) / samples))
    if logic == "paralysable":
        times = [np.flatnonzero((signal[:-1] <= level) & (signal[1:] > level)) for level in THRESHOLDS]
    else:
        opened = [-samples]
        for arrival in arrivals.tolist():
            if arrival >= opened[-1] + samples:
                opened.append(arrival)
        opened = np.array(opened[1:])
        peaks = signal[opened[:, None] + np.arange(samples)].max(axis=1)
        times = [opened[peaks > level] for level in THRESHOLDS]
    borders = np.arange(0, length + 1, FRAME) * samples
    return np.array([np.histogram(found, borders)[0] for found in times]).T


@pytest.mark.parametrize("logic", ["paralysable", "non-paralysable"])
def test_weighted_bursts_count_as_a_long_pulse_train_does(logic):
    counts = counts_in_a_long_train(logic)
    singly = np.array([PULSES[level < HEIGHTS].sum() for level in THRESHOLDS])
    train = pulse_train.PulseTrain(logic, (HEIGHTS > 5) * 1.0)  # drawn from another spectrum
    rates = singly + train.excess(PULSES[None], THRESHOLDS)[0]
    assert rates == pytest.approx(counts.mean(axis=0) / FRAME, rel=0.025)
    assert rates[0] < 0.87 * singly[0]
    fano = 1 - np.diag(train.spacing(PULSES[None], THRESHOLDS)[0]) * rates
    assert fano == pytest.approx(counts.var(axis=0) / counts.mean(axis=0), abs=0.04)
    if logic == "non-paralysable":
        assert (rates[0], fano[0]) == pytest.approx((0.3 / 1.3, 1 / 1.3**2), rel=0.005)


def test_a_pulse_train_makes_frames_quieter_than_poisson():
    made = scene(pile_up="non-paralysable", dead_time_s=4e-6, gain_spread=0)
    bins = DetectorSettings(10, 20, 0.2)
    mean = made.expected_counts(BEAM, bins).sum(axis=0)
    deviation = made.expose(BEAM, bins, 0).sum(axis=0) - mean
    busy = made.counting.dead_fraction(BEAM, "NPISUM")
    rate = np.median(mean) / bins.exposure_s
    assert (deviation**2).sum() / mean.sum() == pytest.approx(1 - rate * 4e-6 * (2 - busy), abs=0.03)
    assert (deviation**2).sum() / mean.sum() < 0.85


@pytest.mark.parametrize("pile_up", ["formula", "paralysable", "non-paralysable"])
def test_rates_carry_over_to_other_fluxes_and_thresholds(pile_up):
    counting = scene(pile_up=pile_up).counting
    transmission = np.exp(-np.array([0, 0.5, 3])[:, None] * solid_absorbance("Al", 1.0))
    carried = counting.rates(BEAM, BINS, transmission).in_bins(0.85, np.array([[0.2], [-0.2]]))
    low, high = counting.above(BEAM, "NPISUM", np.array([33.2, 37.8]), transmission, (0.85,))[0].T
    assert carried == pytest.approx(np.array([low - high, high]), rel=0.003)


def test_counter_errors_can_grow_with_the_count():
    made = scene(counter_errors_per_count=2e-5, gain_spread=0)
    shares = []
    for exposure_s in (0.5, 2.0):
        bins = DetectorSettings(33, 38, exposure_s)
        mean = made.expected_counts(BEAM, bins)
        wrong = [np.abs(made.expose(BEAM, bins, 0) - mean) > 6 * np.sqrt(mean) for _ in range(5)]
        shares.append(np.mean(wrong) / mean.mean())
    assert shares == pytest.approx([2e-5, 2e-5], rel=0.1)
