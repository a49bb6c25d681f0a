"""What is doubtful about the instrument reaches a radiograph's plan, a scan's plan and its volume, once."""

import pytest

import px3ctl
from benchmarks import element_maps as maps

pytestmark = pytest.mark.usefixtures("no_report")
TINY = maps.coarse(8, 64)
PINNED = {"voltage_kv": 50, "current_ua": 60, "exposure_s": 0.1, "low_kev": 26, "high_kev": 33}
ROD = maps.experiment_of(["I"], maps.solid(4, "water"), rod=maps.solution(0.9, I=100)).replace(
    settings=PINNED, scan={"time_budget_s": None, "projections": 8}, acquisition={"flat_frames": 5}
)
NO_MAPS = {"elements": [], "threshold_pairs": []}
MADE = "outside the conditions of the calibration, which was made "


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("px3ctl.report.document.run_html", lambda run: "")
        px3ctl.calibrate(ROD, folder, instrument=maps.coarse(24, 64))
    found = px3ctl.load_calibration(folder / "calibration.json")
    conditions = found.conditions.model_copy(update={"shape": (8, 64)})
    return found.model_copy(update={"conditions": conditions, "defects": (), "warnings": ()})


def everywhere(experiment, instrument, folder):
    """The warnings of a radiograph's plan, of a scan's plan and of its volume."""
    radiograph = px3ctl.optimize(experiment.replace(search=NO_MAPS), instrument=instrument)
    scan = px3ctl.scan(experiment, folder, instrument=instrument)
    volume = px3ctl.reconstruct(scan, folder, threads=1)
    return radiograph.warnings, scan.optimum.warnings, volume.summary["warnings"]


def counted(text, lists):
    return [sum(text in warning for warning in warnings) for warnings in lists]


def test_a_calibration_that_covers_the_settings_raises_no_doubt(tmp_path, calibration):
    edge = calibration.conditions.model_copy(update={"threshold_kev": (26.0, 33.0)})
    instrument = TINY | {"calibration": calibration.model_copy(update={"conditions": edge})}
    assert counted("calibrat", everywhere(ROD, instrument, tmp_path)) == [0, 0, 0]


@pytest.mark.parametrize(
    ("conditions", "gap"),
    [
        ({"source_detector_mm": 140.0}, "at a source–detector distance of 140 mm"),
        ({"voltage_kv": 70}, "at 70 kV"),
        ({"current_ua": (10, 40)}, "at 10 to 40 µA"),
        ({"threshold_kev": (28.0, 53.0)}, "at thresholds of 28 to 53 keV"),
        ({"threshold_kev": (10.0, 30.0)}, "at thresholds of 10 to 30 keV"),
        ({"count_mode": "NPI"}, "in NPI mode"),
        ({"focus": "large"}, "in large focus"),
    ],
)
def test_each_gap_in_the_calibration_is_reported(tmp_path, calibration, conditions, gap):
    made = calibration.conditions.model_copy(update=conditions)
    instrument = TINY | {"calibration": calibration.model_copy(update={"conditions": made, "check": None})}
    assert counted(MADE + gap, everywhere(ROD, instrument, tmp_path)) == [1, 1, 1]


def test_a_simulators_calibration_is_doubted_on_a_real_instrument(calibration):
    real = {"geometry": TINY["geometry"], "detector": TINY["detector"], "calibration": calibration}
    plans = [px3ctl.optimize(each, instrument=real) for each in (ROD, ROD.replace(search=NO_MAPS))]
    assert counted(MADE + "on a simulator", [plan.warnings for plan in plans]) == [1, 1]


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"format_version": 1}, "the calibration is of version 1"),
        ({"reduced_chi_square": 1e3, "scan": None}, "the calibration's fit is poor"),
        ({"response_table": "another"}, "fitted with another response"),
        ({"warnings": ("the source drifted",)}, "from the calibration: the source drifted"),
    ],
)
def test_so_is_each_fault_of_its_own(tmp_path, calibration, changes, text):
    instrument = TINY | {"calibration": calibration.model_copy(update=changes)}
    assert counted(text, everywhere(ROD, instrument, tmp_path)) == [1, 1, 1]


def table(first_kev, last_kev, value):
    return "energy_kev,value\n" + "".join(f"{kev},{value}\n" for kev in range(first_kev, last_kev + 1))


@pytest.mark.parametrize(
    ("settings", "instrument", "text"),
    [
        ({"voltage_kv": 90, "high_kev": 65}, {}, "linear only to about 60 keV"),
        ({"count_mode": "NPI"}, {}, "supports the response in NPI mode"),
        ({}, {"detector": {"max_dead_fraction": 0.001}}, "dead time takes"),
        (
            {"focus": "large"},
            {"source": {"spot_um": {"small": 7, "middle": 20, "large": 700}}},
            "the large focus, which this plan needs, blurs by",
        ),
        ({}, {"source": {"spot_um": dict.fromkeys(("small", "middle", "large"), 2000)}}, "barely resolved"),
    ],
)
def test_so_is_what_the_detector_or_the_focus_cannot_do(tmp_path, settings, instrument, text):
    config = TINY | {name: TINY.get(name, {}) | keys for name, keys in instrument.items()}
    assert counted(text, everywhere(ROD.replace(settings=settings), config, tmp_path)) == [1, 1, 1]


@pytest.mark.parametrize(
    ("spectrum", "text"),
    [
        ({"voltage_kv": 51}, "no supplied spectrum is for 50 kV"),
        ({"voltage_kv": 50, "kind": "detected"}, "the detected spectrum begins at 30 keV"),
    ],
)
def test_so_is_a_supplied_spectrum_that_falls_short(tmp_path, spectrum, text):
    (tmp_path / "spectrum.csv").write_text(table(30, 49, 1))
    source = {"spectra": [{"file": str(tmp_path / "spectrum.csv"), **spectrum}]}
    assert counted(text, everywhere(ROD, TINY | {"source": source}, tmp_path)) == [1, 1, 1]


def test_so_is_an_absorbance_that_falls_short(tmp_path):
    (tmp_path / "glue.csv").write_text(table(30, 40, 0.03))
    glue = {"thickness_mm": 0.9, "absorbance": {"file": str(tmp_path / "glue.csv")}}
    experiment = ROD.replace(
        sample={"materials": {"rod": maps.solution(0.9, I=100), "glue": glue}},
        search={"voltage_kv": 50, "threshold_pairs": [(26, 33), (33, 40)]},
        settings=None,
    )
    assert counted("absorbance of glue covers only", everywhere(experiment, TINY, tmp_path)) == [1, 1, 1]


def test_a_scan_is_blurred_only_beyond_its_voxels(tmp_path):
    experiment = ROD.replace(settings={"focus": "middle"}, scan={"binning": 4})
    shown = []
    with pytest.raises(px3ctl.Cancelled):
        px3ctl.scan(experiment, tmp_path, confirm=shown.append)
    unbinned = px3ctl.optimize(experiment.replace(scan={"binning": 1}))
    assert counted("blurs by", [shown, px3ctl.optimize(experiment).warnings, unbinned.warnings]) == [0, 0, 1]


@pytest.mark.parametrize("elements", [["I"], []])
def test_a_sample_wider_than_the_field_of_view_is_reported_once(elements):
    wide = ROD.replace(
        sample={"matrix": maps.solid(8, "water")}, search={"elements": elements}, scan={"time_budget_s": 60}
    )
    warnings = px3ctl.optimize(wide, instrument=TINY).warnings
    assert counted("field of view", [warnings]) == counted("will not be quantitative", [warnings]) == [1]


@pytest.mark.parametrize("elements", [["I"], []])
def test_both_objectives_keep_to_the_same_limits(elements):
    def planned(**tables):
        search = {"elements": elements} | tables.pop("search", {})
        return px3ctl.optimize(ROD.replace(search=search, **tables), instrument=TINY)

    free = planned(settings=None, search={"voltage_kv": [50, 90], "current_ua": 100, "max_power_w": 6})
    assert "from 90 kV up, the power limit of 6 W is exceeded" in free.warnings
    with pytest.raises(px3ctl.LimitError, match=r"settings: 3 W exceeds search.max_power_w"):
        planned(search={"max_power_w": 2})
    with pytest.raises(px3ctl.LimitError, match=r"settings: the flats would reach \d+ counts"):
        planned(settings={"exposure_s": 100})
