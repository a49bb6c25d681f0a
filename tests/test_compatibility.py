"""The two promises: programs keep working, and released files keep opening.

The files in fixtures/v1 were written by the first release, and those in fixtures/v2 by release 1.1, on the
simulator. Never regenerate them.
"""

import json
import shutil
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

import px3ctl
from surface import pinned, surface

V1 = Path(__file__).parent / "fixtures" / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())
V2 = V1.with_name("v2")
EXPECTED_V2 = json.loads((V2 / "expected.json").read_text())


def test_nothing_public_is_withdrawn():
    assert sorted(pinned() - surface()) == []


def test_nothing_becomes_public_by_accident():
    assert sorted(surface() - pinned()) == []


def test_a_version_1_run_opens_whole():
    run = px3ctl.open_run(V1 / "run.h5")
    assert (run.format_version, run.state, run.simulated, run.seed) == (1, "complete", True, 3)
    assert {kind: zlib.crc32(run.frames(kind)) for kind in ("test", "flat", "sample")} == EXPECTED["crc32"]
    assert run.plan.describe() == "KES at 50 kV, 100 µA, 1 s, thresholds 33 and 38 keV, small focus, NPISUM"
    assert run.measured_cnr == EXPECTED["run_cnr"]
    assert run.experiment.sample.materials["iodine"].components == {"KI": 0.3, "H2O": 0.92}
    assert run.instrument.calibration == px3ctl.load_calibration(V1 / "calibration.json")
    assert np.nanmax(run.optimum.maps.cnr["KES"]) == pytest.approx(run.plan.cnr)
    assert run.images["KES"].shape == run.arrays()["mask"].shape == (12, 128)
    assert px3ctl.analyze(run).cnr["KES"].value == pytest.approx(run.measured_cnr, rel=0.01)
    assert run._repr_html_().count("<img") == 4


def test_a_version_1_screening_opens_whole():
    run = px3ctl.open_run(V1 / "screen.h5")
    assert (
        run.measured_cnr
        == EXPECTED["screen_cnr"]
        == pytest.approx(np.nanmax(run.arrays("maps")["measured_cnr"][0, 0]))
    )
    assert "All optima" in run._repr_html_()


def test_a_version_1_calibration_is_used():
    calibration = px3ctl.load_calibration(V1 / "calibration.json")
    assert (
        json.loads(calibration.model_dump_json()).items()
        >= json.loads((V1 / "calibration.json").read_text("utf-8")).items()
    )
    stored = px3ctl.open_run(V1 / "run.h5")
    assert px3ctl.optimize(stored.experiment, instrument=stored.instrument).best.cnr == pytest.approx(
        stored.plan.cnr, rel=0.01
    )


@pytest.mark.parametrize("name", ["run.h5", "scan.h5"])
def test_version_2_frames_are_unchanged(name):
    run = px3ctl.open_run(V2 / name)
    assert (run.format_version, run.state, run.experiment.tags) == (2, "complete", ("v2",))
    assert {kind: zlib.crc32(run.frames(kind)) for kind in ("flat", "sample")} == EXPECTED_V2["crc32"][name]
    assert "<img" in run._repr_html_()


def test_a_version_2_run_opens_whole():
    run = px3ctl.open_run(V2 / "run.h5")
    assert (run.measured_cnr, len(run.resumptions)) == (EXPECTED_V2["run_cnr"], 1)
    assert run.experiment.sample.materials["brine"].components["KI"] == pytest.approx(0.166, rel=1e-3)
    assert run.arrays()["amount_mg_cm2"].shape == (1, 8, 96)
    again = px3ctl.analyze(run)
    assert again.cnr["KES"].value == pytest.approx(run.measured_cnr, rel=0.01)
    assert again.amount_mg_cm2["brine"]["I"].value == pytest.approx(EXPECTED_V2["iodine_mg_cm2"], rel=0.01)


def test_a_version_2_screening_opens_whole():
    run = px3ctl.open_run(V2 / "screen.h5")
    assert (run.format_version, run.measured_cnr) == (2, EXPECTED_V2["screen_cnr"])
    assert "All optima" in run._repr_html_()


def test_a_version_2_scan_is_reconstructed(tmp_path):
    iodine = px3ctl.reconstruct(V2 / "scan.h5", tmp_path, binning=2, maps=["I"]).read("I")
    assert iodine[:, 22:29, 9:16].mean() == pytest.approx(126.9, rel=0.05)  # 1 M, in the rod
    assert iodine[:, 12:36, 22:36].mean() == pytest.approx(0, abs=2)


def key_paths(value, prefix=""):
    if isinstance(value, dict):
        return {
            path
            for key, item in value.items()
            for path in {f"{prefix}/{key}", *key_paths(item, f"{prefix}/{key}")}
        }
    return key_paths(value[0], prefix) if isinstance(value, list) and value else set()


def datasets(path):
    names = set()
    with h5py.File(path) as file:
        file.visit(names.add)
    return names


@pytest.mark.parametrize(("procedure", "options"), [("run", {}), ("screen", {"strategy": "exhaustive"})])
def test_new_files_have_every_key_of_the_released_ones(tmp_path, no_report, procedure, options):
    old = px3ctl.open_run(V1 / f"{procedure}.h5")
    experiment = old.experiment.replace(
        analysis={"regions": old.summary.get("analysis", old.summary)["regions"]}
    )
    new = getattr(px3ctl, procedure)(experiment, tmp_path, instrument=old.instrument, **options)
    assert key_paths(old.summary) <= key_paths(new.summary)
    assert datasets(old.file) <= datasets(new.file)
    assert key_paths(old.optimum.to_dict()) <= key_paths(new.optimum.to_dict())


def test_a_file_from_a_later_release_is_refused_with_advice(tmp_path):
    shutil.copy(V1 / "run.h5", tmp_path)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(px3ctl.InputError, match=r"version 99.*upgrade"):
        px3ctl.open_run(tmp_path / "run.h5")
