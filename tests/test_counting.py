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


def scene(**truth):
    return Scene(Context(px3ctl.load_instrument(small(**truth)), experiment=phantom(), seed=0))


def counted_in_a_long_train(logic, pulses, thresholds):
    """Counts per dead time, from one waveform with no sampling tricks."""
    rng, samples, length = np.random.default_rng(1), 32, 200_000
    arrivals = np.sort(rng.integers(length * samples, size=round(length * pulses.sum())))
    heights = rng.choice(pulses.size, arrivals.size, p=pulses / pulses.sum())
    impulses = np.bincount(arrivals, heights, length * samples)
    signal = np.convolve(impulses, pulse_train.shape(np.arange(samples) / samples))
    if logic == "paralysable":
        return (
            np.array([np.sum((signal[:-1] <= level) & (signal[1:] > level)) for level in thresholds]) / length
        )
    peaks, free_at = [], 0
    for arrival in arrivals.tolist():
        if arrival >= free_at:
            free_at = arrival + samples
            peaks.append(signal[arrival:free_at].max())
    return (np.array(peaks)[:, None] > thresholds).sum(axis=0) / length


@pytest.mark.parametrize("logic", ["paralysable", "non-paralysable"])
def test_weighted_bursts_count_as_a_long_pulse_train_does(logic):
    height = np.arange(50)
    pulses = np.exp(-height / 25) * (height > 8)
    pulses *= 0.3 / pulses.sum()
    thresholds = np.array([5.5, 15.5, 30.5, 42.5])
    singly = np.array([pulses[height > level].sum() for level in thresholds])
    train = pulse_train.PulseTrain(logic, (height > 5) * 1.0)  # drawn from another spectrum
    found = singly + train.excess(pulses[None], thresholds)[0]
    assert found == pytest.approx(counted_in_a_long_train(logic, pulses, thresholds), rel=0.025)
    assert found[0] < 0.87 * singly[0]
    if logic == "non-paralysable":
        assert found[0] == pytest.approx(0.3 / 1.3, rel=0.002)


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
