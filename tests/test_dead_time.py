import numpy as np
import pytest

import px3ctl
from px3ctl.hal import Context
from px3ctl.planning.model import PhysicalModel
from px3ctl.processing.dead_time import DeadTimeCorrection
from px3ctl.radiography.expectation import chain_of
from px3ctl_simulators.scene import Scene
from support import EXAMPLES, phantom, small

SETTINGS = px3ctl.Settings(voltage_kv=50, current_ua=340, exposure_s=1, low_kev=28, high_kev=37)


def transmission(**truth):
    config = px3ctl.load_instrument(small(rows=2, dead_columns=[], dead_pixel_share=0, **truth))
    scene = Scene(Context(config, experiment=phantom()))
    flat = scene.expected_counts(SETTINGS.source, SETTINGS.detector(5))
    scene.sample_in = True
    return (scene.expected_counts(SETTINGS.source, SETTINGS.detector(5)) / flat).astype(np.float32)


def test_corrected_transmissions_are_those_of_a_detector_without_dead_time():
    model = PhysicalModel(phantom(), px3ctl.load_instrument(small()), "NPISUM")
    counted = transmission()
    ideal = transmission(dead_time_s=0)
    assert np.abs(counted / ideal - 1).max() > 0.03
    assert counted * chain_of(phantom(), model, SETTINGS).dead_time.gain(counted) == pytest.approx(
        ideal, rel=0.004
    )


def test_the_correction_holds_inside_a_matrix_and_follows_the_open_beam():
    core = px3ctl.load_experiment(EXAMPLES / "sandstone_core.toml")
    model = PhysicalModel(core, px3ctl.load_instrument(small()), "NPISUM")
    photons, lit = model.open_beam(SETTINGS)
    counter = model.counter(SETTINGS, lit)
    paths = [
        share * layer.absorbance_spectrum()[lit] for layer in core.sample.paths.values() for share in (0.2, 1)
    ]
    counted = np.exp(counter.logs_behind(photons, np.array(paths))).T.astype(np.float32)
    faint = np.exp(counter.logs_behind(1e-6 * photons, np.array(paths))).T
    correction = chain_of(core, model, SETTINGS).dead_time
    assert counted * correction.gain(counted) == pytest.approx(faint, rel=0.004)
    assert correction.gain(np.ones((2, 1), np.float32)) == pytest.approx(1)
    rates, dimmed = counter.bin_rates(np.array([photons, 0.99 * photons]))
    assert rates * correction.open_gain == pytest.approx(photons @ counter.bin_kernel)
    loss = np.log(rates / dimmed)
    assert correction.drift_hardening == pytest.approx((loss[0] - loss[1]) / loss.mean(), rel=0.02)
    assert correction.low_share == pytest.approx(rates[0] / rates.sum())


def test_a_beam_without_photons_is_left_uncorrected():
    model = PhysicalModel(phantom(), px3ctl.load_instrument(small()), "NPISUM")
    photons, lit = model.open_beam(SETTINGS)
    correction = DeadTimeCorrection.fit(model.counter(SETTINGS, lit), 0 * photons, np.ones((1, photons.size)))
    assert correction.gain(np.full((2, 3), 0.5, np.float32)).tolist() == [[1] * 3] * 2
    assert (correction.open_gain.tolist(), correction.drift_hardening) == ([1, 1], 0)
