import json
import threading

import numpy as np
import pytest

import px3ctl
from benchmarks import monte_carlo, outside
from misset import misset
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.physics.noise import NoiseLaw
from px3ctl.physics.response import SensorResponse
from support import PHANTOM, phantom, small


def calibrated(folder, instrument, experiment=PHANTOM):
    px3ctl.calibrate(experiment, folder, instrument=instrument)
    return px3ctl.load_calibration(folder / "calibration.json")


def test_calibration_recovers_a_misset_instrument(tmp_path, no_report):
    truth = misset(4) | {"cloud_sigma_um": 12.5}
    instrument = small(rows=200, counter_error_share=0.004, **truth)
    found = calibrated(tmp_path, instrument)
    assert found.threshold_offset_kev.value == pytest.approx(truth["threshold_offset_kev"], abs=0.2)
    assert found.resolution_sigma_kev.value == pytest.approx(truth["resolution_sigma_kev"], rel=0.1)
    assert found.flux_scale.value == pytest.approx(truth["flux_scale"], rel=0.03)
    assert found.dead_time_s.value == pytest.approx(truth["dead_time_s"], rel=0.1)
    assert found.cloud_sigma_um.value == pytest.approx(12.5, abs=1)
    assert found.overlap_share.value == pytest.approx(0.5, abs=0.05)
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
    assert after.plan.cnr_uncertainty < 0.03 * after.plan.cnr
    assert px3ctl.optimize(experiment).best.cnr != pytest.approx(after.measured_cnr, rel=0.05)


def test_the_noise_fit_recovers_the_published_law_among_counter_errors(tmp_path):
    errors = {"counter_error_share": 0.002, "counter_errors_per_count": 3.8e-6}
    instrument = small(rows=100, excess_noise=True, flux_scale=0.8, threshold_offset_kev=1.0, **errors)
    found = calibrated(tmp_path, instrument, phantom(search={"current_ua": 200}))
    assert found.counter_error_share == pytest.approx(0.002, rel=0.15)
    assert found.counter_errors_per_count == pytest.approx(3.8e-6, rel=0.3)
    assert found.flux_scale.value == pytest.approx(0.8, rel=0.05)
    assert found.threshold_offset_kev.value == pytest.approx(1.0, abs=0.2)
    assert not found.is_poor
    for name, value in vars(NoiseLaw()).items():
        assert found.noise.law[name].value == pytest.approx(value, abs=3 * found.noise.law[name].uncertainty)
    counts, widths = np.array([[100], [500], [3000]]), np.array([1, 3, 8, np.inf])
    assert found.noise.as_law().gamma(counts, widths) == pytest.approx(
        NoiseLaw().gamma(counts, widths), rel=0.05
    )
    assert abs(found.noise.energy_trend_per_10_kev.value) < 0.02
    assert (tmp_path / "calibrate.html").read_text("utf-8").count("<img") == 5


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


def test_calibration_holds_on_a_detector_that_the_model_did_not_invent(tmp_path, no_report, monkeypatch):
    case = outside.Case("I", (50,), monte_carlo.Detector(14, "pixel", 1.1), "non-paralysable", 0.2, seed=1)
    np.savez(tmp_path / "mc.npz", **monte_carlo.response_table(case.detector, photons=1000, top_kev=50))
    monkeypatch.setattr(outside, "table_of", lambda _: tmp_path / "mc.npz")
    outcome = outside.judge(case.experiment(), case.instrument(rows=40))
    assert abs(outcome.error_before["KES"]) > 0.1
    assert outcome.error_after == pytest.approx({"KES": 0, "ABS": 0}, abs=0.03)
    assert min(outcome.share_of_best.values()) > 0.98
    assert min(outcome.over_uncalibrated.values()) > -0.01
    assert outcome.dead_fraction == pytest.approx(0.2, abs=0.03)
    assert outcome.calibration.fullest_pixel_share.value > 0.5
    check = outcome.calibration.check
    assert check.cnr_error["fit"].value < 0.03 < check.cnr_error["nominal"].value
    assert [point.is_plan for point in check.points].count(True) == 1
    assert outcome.calibration.spacing_s > outcome.calibration.dead_time_s.value


def test_a_poor_fit_falls_back_on_what_was_measured(tmp_path, no_report):
    # Half of the pulses come out at two thirds of their height, which no parameter describes.
    thresholds = np.arange(1, 70, 0.5)
    counts = (SensorResponse().kernel(thresholds) + SensorResponse().kernel(1.5 * thresholds)) / 2
    np.savez(tmp_path / "odd.npz", incident_kev=ENERGY_KEV, threshold_kev=thresholds, counts_above=counts)
    instrument = small(response=str(tmp_path / "odd.npz"))
    experiment = phantom(search={"current_ua": 100}, analysis={"region_columns": 16})
    found = calibrated(tmp_path, instrument, experiment)
    assert found.is_poor
    assert "since the fit is poor" in str(px3ctl.open_run(tmp_path / "calibrate.h5"))
    assert any(point.is_plan for point in found.check.points)

    truth = outside.TrueCnr(experiment, instrument)
    before = px3ctl.optimize(experiment).best
    config = instrument | {"calibration": found}
    after = px3ctl.optimize(experiment.replace(search={"voltage_kv": [50, 60]}), instrument=config)
    assert (after.best.basis, after.best.voltage_kv) == ("measured", 50)
    assert "the counts that it measured directly" in after.warnings[-1]
    assert after.best.cnr == pytest.approx(truth.at(after.best), rel=0.04)
    assert truth.at(after.best) >= 0.99 * truth.at(before) and before.cnr > 1.2 * truth.at(before)

    unseen = experiment.replace(beam={"filters": [{"material": "Al", "thickness_mm": 0.2}]})
    other = px3ctl.optimize(unseen, instrument=config)
    assert other.best.basis == "nominal"
    assert "rests on the nominal model" in other.warnings[-1]
    assert other.best.cnr == pytest.approx(px3ctl.optimize(unseen).best.cnr, rel=0.01)


def test_a_calibration_resumes_within_its_check_and_a_bound_lifts_no_limit(tmp_path, no_report):
    instrument = small(rows=20, dead_time_s=0)
    search = {"current_ua": None, "exposure_s": 0.5, "focus": "large"}
    experiment = phantom(search=search, calibration={"frames": 3})
    cancel = threading.Event()

    def stop_in_the_check(progress):
        if progress.task == "sample points" and progress.total < 8 and progress.done == 2:
            cancel.set()

    with pytest.raises(px3ctl.Cancelled):
        px3ctl.calibrate(
            experiment, tmp_path, instrument=instrument, progress=stop_in_the_check, cancel=cancel
        )
    px3ctl.calibrate(experiment, tmp_path, instrument=instrument, resume=True)
    found = px3ctl.load_calibration(tmp_path / "calibration.json")
    assert len(found.check.points) >= 3
    assert found.check.cnr_error["fit"].value < 0.03
    assert "dead_time_s" in found.at_bound
    before = px3ctl.optimize(experiment).best
    after = px3ctl.optimize(experiment, instrument=instrument | {"calibration": found})
    assert "the dead time ran into a bound" in after.warnings[0]
    assert after.best.limit == before.limit == "count rate"
    assert after.best.current_ua == pytest.approx(before.current_ua, rel=0.02)
