from dataclasses import replace

import numpy as np
import pytest

import px3ctl
from px3ctl.hal import Context, DetectorSettings, SourceSettings
from px3ctl.physics.noise import NoiseLaw
from px3ctl_simulators.scene import Scene, quantise_kev
from support import pair, phantom, slab, small

BEAM, BINS = SourceSettings(50, 200), DetectorSettings(33, 38, 1.0)


def scene(instrument=None, experiment=None, seed=0, sample_in=False):
    made = Scene(
        Context(px3ctl.load_instrument(instrument or small()), experiment=experiment or phantom(), seed=seed)
    )
    made.sample_in = sample_in
    return made


def test_no_beam_gives_zeros_and_a_seed_repeats():
    assert not scene().expose(None, BINS, 0).any()
    first, again, other = (scene(seed=seed).expose(BEAM, BINS, 0) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("excess", [False, True])
def test_counts_scatter_as_poisson_or_as_the_published_law(excess):
    made = scene(small(rows=200, excess_noise=excess))
    mean = made.expected_counts(BEAM, BINS)[..., 1:]
    variance = mean * (NoiseLaw().fano(mean, np.array([5, np.inf])[:, None, None]) if excess else 1)
    deviation = made.expose(BEAM, BINS, 0)[..., 1:] - mean
    assert (deviation**2).sum(axis=(1, 2)) / variance.sum(axis=(1, 2)) == pytest.approx(1, abs=0.05)


def test_counters_wrap():
    made, long = scene(small(gain_spread=0)), replace(BINS, exposure_s=50)
    mean = np.median(made.expected_counts(BEAM, long))
    assert mean > 32767
    assert np.median(made.expose(BEAM, long, 0)) == pytest.approx(mean - 32767, rel=0.02)


def test_thresholds_are_quantised_to_the_dac():
    assert quantise_kev(33) == pytest.approx((1134 - 494.70) / 19.36)


def test_the_reference_geometry_with_seam_and_dead_pixels():
    made = scene("sim")
    assert (made.paths_mm()["water"][200] > 0).sum() == pytest.approx(181, abs=1)
    assert [path[200, 511] for path in made.paths_mm().values()] == pytest.approx([0, 1, 0, 0.02], abs=1e-4)
    made.angle_deg = 90
    assert [path[200, 511] for path in made.paths_mm().values()] == pytest.approx([1, 1, 1, 0.06], abs=1e-3)
    flat = made.expected_counts(BEAM, BINS)[0]
    assert flat[:, 511:515].mean() / flat[:, 490:510].mean() == pytest.approx(1.27, rel=0.02)
    assert not flat[:, 0].any()
    assert 10 < (flat[:, 1:] == 0).sum() < 100


def test_thick_samples_become_slabs():
    made = scene(experiment=pair(slab(30, H2O=1), slab(10, H2O=1)))
    assert [path.max() for path in made.paths_mm().values()] == pytest.approx([30, 10], rel=1e-3)
    assert not made.can_rotate


def test_a_real_correction_map_supplies_the_gains(measured_data):
    gain = scene({"simulator": {"gain_map": str(measured_data / "pixirad2-gain/2010.crrmnps")}}).pixels.gain
    assert gain.shape == (402, 1024)
    assert (gain == 0).sum() == 34
    assert np.median(gain[:, 0]) == pytest.approx(1 / 12.3, rel=0.01)
    assert (np.median(gain[:, 511:515], axis=0) > 1.19).all()


def test_each_imperfection_has_its_effect():
    def counts(sample_in=False, beam=BEAM, **truth):
        return scene(small(gain_spread=0, dead_pixel_share=0, **truth), sample_in=sample_in).expected_counts(
            beam, BINS
        )[0, :, 1:]

    plain = counts()
    assert counts(threshold_dispersion_kev=0.3).std() / plain.mean() > 0.05 > plain.std() / plain.mean()
    assert np.ptp(counts(beam_nonuniformity=0.2)) / plain.mean() > 0.3
    assert counts(dead_time_s=1e-5).mean() > 1.02 * plain.mean()  # soft pulses pile up into the bin
    assert counts(cloud_sigma_um=20).mean() < 0.95 * plain.mean()
    assert counts(extra_aluminium_mm=1).mean() < 0.9 * plain.mean()
    sharp, blurred = (
        counts(True, replace(BEAM, focus="large"), focal_spot_blur=flag)[20] for flag in (False, True)
    )
    assert np.abs(np.diff(blurred)).max() < 0.8 * np.abs(np.diff(sharp)).max()
    drifting = scene(small(drift_per_hour=-0.1))
    assert drifting.expose(BEAM, BINS, 3600).mean() / drifting.expose(BEAM, BINS, 0).mean() == pytest.approx(
        np.exp(-0.1), rel=0.003
    )
    assert np.mean(
        scene(small(rows=400, counter_error_share=0.004)).expose(None, BINS, 0) > 0
    ) == pytest.approx(0.004, rel=0.1)
