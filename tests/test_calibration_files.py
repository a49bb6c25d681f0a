"""What plans make of stored calibrations. The fixtures are simulated; never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pytest

import px3ctl
from px3ctl.calibration.check import points_to_check
from px3ctl.calibration.schedule import schedule
from px3ctl.physics.response import SensorResponse
from support import phantom

FIXTURES = Path(__file__).parent / "fixtures"
INSTRUMENT = {
    "geometry": {"source_object_mm": 200.64},
    "detector": {"rows": 12, "columns": 128},
    "simulator": {},
}


def stored(version, **changes):
    return json.loads((FIXTURES / f"v{version}" / "calibration.json").read_text("utf-8")) | changes


def optimum(calibration, **search):
    return px3ctl.optimize(phantom(search=search), instrument=INSTRUMENT | {"calibration": calibration})


def test_a_version_2_calibration_opens_whole_and_gives_its_plan():
    calibration = px3ctl.load_calibration(FIXTURES / "v2" / "calibration.json")
    assert json.loads(calibration.model_dump_json()).items() >= stored(2).items()
    found = optimum(calibration, current_ua=100)
    (checked,) = (point for point in calibration.check.points if point.is_plan)
    assert found.best.cnr == pytest.approx(checked.predicted_cnr["fit"], rel=0.02)
    assert (found.best.basis, found.warnings) == ("fit", ())


def test_the_uncertainty_is_wide_before_calibration_and_measured_after():
    def relative(calibration, **search):
        plan = optimum(calibration, **search).best
        return plan.cnr_uncertainty / plan.cnr

    assert 0.15 < relative(None) < 0.4
    assert relative(None, count_mode="NPI") > relative(None)
    assert relative(stored(2)) < 0.03 < relative(stored(2), voltage_kv=70) < relative(stored(1)) < 0.15
    assert relative(stored(2, materials={}, scan=None)) > 0.1  # checked on the flats alone
    assert relative(stored(2), count_mode="NPI") > 0.25
    assert "%, from the uncalibrated model" in str(optimum(None))
    assert optimum(None, model="paper", current_ua=200).best.cnr_uncertainty is None


def test_version_1_keeps_its_meaning_but_a_dead_time_of_zero_lifts_no_limit():
    assert "version 1" in optimum(stored(1)).warnings[0]
    zero = stored(1, dead_time_s={"value": 1e-13, "uncertainty": 1e-9})
    assert optimum(zero, current_ua=None).best.current_ua == pytest.approx(
        optimum(None, current_ua=None).best.current_ua, rel=0.1
    )
    poor = optimum(stored(1, reduced_chi_square=40.0))
    assert poor.best.basis == "nominal"
    assert poor.best.cnr == pytest.approx(optimum(None).best.cnr, rel=0.005)


def test_a_plan_at_the_lowest_threshold_is_checked_at_other_settings_too():
    experiment = phantom(search={"threshold_kev": [10, 20], "modalities": "ABS", "current_ua": 100})
    config = px3ctl.load_instrument(INSTRUMENT)
    plan = px3ctl.optimize(experiment, instrument=config).best
    calibration = px3ctl.load_calibration(FIXTURES / "v2" / "calibration.json")
    points = points_to_check(calibration, experiment, config, schedule(experiment, config, plan), plan)
    assert [point.settings.low_kev for point in points] == [10, 11.5, 10.5]


def test_a_fit_does_not_carry_over_to_another_response(tmp_path):
    table = str(
        px3ctl.write_response(tmp_path / "fitted.npz", instrument=INSTRUMENT | {"calibration": stored(2)})
    )
    with np.load(table) as file:
        at_35_kev = [np.interp(35, file["threshold_kev"], file["counts_above"][350])]
    assert at_35_kev < 0.7 * SensorResponse().kernel([35])[350]  # the fitted offset is in it
    instrument = INSTRUMENT | {
        "detector": INSTRUMENT["detector"] | {"response": table},
        "calibration": stored(2),
    }
    found = px3ctl.optimize(phantom(), instrument=instrument)
    assert found.best.basis == "nominal"
    assert "fitted with another response" in found.warnings[-1]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cloud_sigma_um": {"value": 90, "uncertainty": 1}}, "cloud_sigma_um: must be from 5 to 29"),
        ({"materials": {}}, "names a material"),
        ({"check": {"points": [], "cnr_error": {}}}, "needs fit and nominal"),
        ({"linearity": {"x": [1], "measured": [], "uncertainty": [], "fitted": []}}, "one length"),
    ],
)
def test_an_edited_calibration_is_checked(tmp_path, changes, cause):
    (tmp_path / "edited.json").write_text(json.dumps(stored(2, **changes)))
    with pytest.raises(px3ctl.InputError, match=rf"edited\.json: .*{cause}"):
        px3ctl.load_calibration(tmp_path / "edited.json")
