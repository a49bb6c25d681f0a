import json

import numpy as np
import pytest

import px3ctl
from benchmarks.validation import misset
from px3ctl.physics.noise import NoiseLaw
from support import PHANTOM, phantom, small


def calibrated(folder, instrument, experiment=PHANTOM):
    px3ctl.calibrate(experiment, folder, instrument=instrument)
    return px3ctl.load_calibration(folder / "calibration.json")


@pytest.mark.parametrize("seed", [0, 4])
def test_calibration_recovers_a_misset_instrument(tmp_path, no_report, seed):
    truth = misset(seed)
    instrument = small(rows=200, counter_error_share=0.004 * (seed == 4), **truth)
    found = calibrated(tmp_path, instrument)
    assert found.threshold_offset_kev.value == pytest.approx(truth["threshold_offset_kev"], abs=0.2)
    assert found.resolution_sigma_kev.value == pytest.approx(truth["resolution_sigma_kev"], rel=0.1)
    assert found.flux_scale.value == pytest.approx(truth["flux_scale"], rel=0.03)
    assert found.dead_time_s.value == pytest.approx(truth["dead_time_s"], rel=0.1)
    assert (found.noise.law, found.noise.gamma.value, found.warnings) == (
        None,
        pytest.approx(1, abs=0.01),
        (),
    )
    for name, value in truth.items():
        assert abs(getattr(found, name).value - value) < 4 * getattr(found, name).uncertainty

    full = {"simulator": truth}
    full["calibration"] = found.model_copy(
        update={"defects": (), "conditions": found.conditions.model_copy(update={"shape": (402, 1024)})}
    )
    experiment = phantom(acquisition={"flat_frames": 10, "sample_frames": 6}, analysis={"decompose": False})
    after = px3ctl.run(experiment, tmp_path, instrument=full)
    assert after.measured_cnr == pytest.approx(after.predicted_cnr, rel=0.05)
    assert px3ctl.optimize(experiment).best.cnr != pytest.approx(after.measured_cnr, rel=0.05)


def test_the_noise_fit_recovers_the_published_law(tmp_path):
    found = calibrated(tmp_path, small(rows=100, excess_noise=True))
    assert vars(found.noise.as_law()) == pytest.approx(vars(NoiseLaw()), rel=0.1)
    assert abs(found.noise.energy_trend_per_10_kev.value) < 0.02
    assert (tmp_path / "calibrate.html").read_text("utf-8").count("<img") == 4


def test_defects_amounts_and_conditions(tmp_path, no_report, cli, small_file):
    weaker = phantom(sample={"materials": phantom().sample.varied("iodine.thickness_mm", 0.92)})
    with px3ctl.connect(small(hot_pixel_share=0.003), weaker) as session:
        pixels = session.instrument.detector.scene.pixels
        pixels.hot_counts_per_s[:] = 20  # too faint to show in a flat
        found = calibrated(tmp_path, session)
    assert set(found.defects) == {
        *zip(*pixels.hot, strict=True),
        *zip(*np.nonzero(pixels.gain == 0), strict=True),
    }
    assert found.materials["iodine"].scale.value == pytest.approx(0.92, abs=0.03)

    path = tmp_path / "calibration.json"
    config = px3ctl.load_instrument(small_file, calibration=path)
    assert px3ctl.optimize(phantom(), instrument=config).warnings == ()
    assert px3ctl.run(phantom(), tmp_path, instrument=config).summary["analysis"]["masked_pixels"][
        "listed"
    ] == len(found.defects)
    swept = px3ctl.sweep(phantom(), "iodine.KI", [0.29, 0.3, 0.31], instrument=config).cnr("ABS")
    assert swept[1] == pytest.approx((swept[0] + swept[2]) / 2, rel=0.01)  # the fitted amount makes no spike
    elsewhere = phantom(search={"voltage_kv": 80, "current_ua": 300, "count_mode": "NPI"})
    assert (
        "at 50 kV; at 10 to 200 µA; in NPISUM mode"
        in px3ctl.optimize(elsewhere, instrument=config).warnings[-1]
    )
    assert "made for (40, 256) pixels" in cli("optimize", PHANTOM, "--calibration", path)[2]
    path.write_text(json.dumps(json.loads(path.read_text("utf-8")) | {"format_version": 99}))
    assert (
        "format version 99" in cli("optimize", PHANTOM, "--instrument", small_file, "--calibration", path)[2]
    )
