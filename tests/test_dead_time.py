import numpy as np
import pytest

import px3ctl
from px3ctl.hal import Context
from px3ctl.planning.model import PhysicalModel
from px3ctl.radiography.expectation import chain_of
from px3ctl_simulators.scene import Scene
from support import phantom, small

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
