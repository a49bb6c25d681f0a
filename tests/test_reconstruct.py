"""From scans on the simulator to volumes, against the simulator's own truth."""

import json
import subprocess
import sys
import threading

import h5py
import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import px3ctl
from benchmarks import element_maps as maps
from px3ctl.reconstruction.regions import Overview, measure
from support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def no_pages(no_report, monkeypatch):
    monkeypatch.setattr("px3ctl.report.volume.volume_html", lambda volume, page: "")


def beads(**scan):
    experiment = maps.experiment_of(["I"], maps.solid(3.6, "water"), bead=maps.solution(0.9, I=150))
    search = {"voltage_kv": 60, "threshold_pairs": [(25, 33)]}
    return experiment.replace(
        sample={"shape": "spheres", "sphere_count": 3},
        search=search,
        scan={"time_budget_s": 150, "projections": 60, **scan},
    )


def truth(experiment, instrument, volume, vertical_mm=0.0):
    with px3ctl.connect(instrument, experiment) as session:
        session.move_axis("vertical", vertical_mm)
        scene = session.instrument.detector.scene
        return scene.concentrations_mg_ml(["I"], volume.summary["shape"], volume.summary["voxel_um"])["I"]


def likeness(first, second):
    return np.corrcoef(*(gaussian_filter(volume, 1).ravel() for volume in (first, second)))[0, 1]


ASKEW = maps.coarse(24, 64, axis_offset_px=3.4, axis_tilt_deg=1.0)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return px3ctl.scan(beads(), tmp_path_factory.mktemp("scan"), instrument=ASKEW)


@pytest.fixture(scope="module")
def whole(scan):
    return px3ctl.reconstruct(scan, scan.file.parent / "volume")


def test_a_sample_without_symmetry_comes_back_in_its_place(whole):
    found = whole.read("I")
    true = truth(beads(), ASKEW, whole)
    assert likeness(found, true) > 0.97
    assert all(likeness(np.flip(found, axis), true) < 0.7 for axis in range(3))
    assert likeness(found.swapaxes(1, 2), true) < 0.7
    assert whole.summary["axis_offset_px"] == pytest.approx(3.4, abs=0.1)
    assert whole.summary["axis_tilt_deg"] == pytest.approx(1.0, abs=0.3)


def test_the_files_say_what_they_hold(whole):
    folder = whole.file.parent
    names = ["I_mg_ml.tif", "KES_per_cm.tif", "attenuation_per_cm.tif", "volume.h5", "volume.html"]
    assert sorted(path.name for path in folder.iterdir()) == names
    with tifffile.TiffFile(folder / "I_mg_ml.tif") as file:
        assert (file.series[0].axes, file.series[0].dtype) == ("ZYX", np.float32)
        assert np.array_equal(file.asarray(), whole.read("I"))
        described = file.imagej_metadata
        assert (described["unit"], described["vunit"]) == ("um", "mg/mL")
        assert [described["spacing"], 1 / file.pages[0].resolution[0]] == pytest.approx([88.5] * 2, rel=1e-4)
    with h5py.File(whole.file) as file:
        assert file["entry/I/data"].attrs["units"] == "mg/mL"
        assert np.diff(file["entry/I/z"]) == pytest.approx(np.full(23, 0.0885), abs=1e-4)
    page = whole.report.read_text("utf-8")
    assert page.count("<img") == 5
    assert "uncalibrated model" in page
    assert "truncated" not in page


def test_regions_are_found(whole):
    regions = {region["name"]: region for region in whole.summary["regions"]}
    assert regions["bulk"]["mean"]["I"] == pytest.approx(0, abs=1)
    assert regions["bulk"]["mean"]["attenuation"] == pytest.approx(0.35, rel=0.2)
    rich = whole.summary["regions"][0]["mean"]
    assert rich["I"] == pytest.approx(150, rel=0.05)
    assert rich["KES"] < 0 < regions["bulk"]["mean"]["KES"]


def test_the_voxel_error_is_that_inside_the_beads(whole, tmp_path, no_pages):
    other = px3ctl.reconstruct(px3ctl.scan(beads(), tmp_path, instrument=ASKEW, seed=1), tmp_path, maps="I")
    inside = truth(beads(), ASKEW, whole) > 149
    noise = (other.read("I") - whole.read("I"))[inside].std() / 2**0.5
    # These beads are hardly taller than the blocks for which the variance is known, which dilutes it.
    assert 0.85 * noise < whole.summary["sigma_mg_ml"]["I"] < 1.05 * noise


def test_a_faint_feature_is_found_without_favouring_its_noise():
    y, x = np.indices((128, 128)) - 63.5
    rods = 20.0 * (np.hypot(x - 25, y) < 16) + 200.0 * (np.hypot(x + 25, y) < 10)
    overview = Overview(["I", "attenuation"], (30, 128, 128), 1)
    slices = [{"I": rods + noise} for noise in np.random.default_rng(0).normal(0, 25, (30, 128, 128))]
    for z, images in enumerate(slices):
        overview.add("I", z, images["I"])
        overview.add("attenuation", z, 1.0 * (np.hypot(x, y) < 55))
    found = measure(overview.zones(["I"]), iter(slices))
    assert sorted(region["mean"]["I"] for region in found) == pytest.approx([0, 20, 200], abs=0.8)
    assert all(0.5 < region["error"]["I"] * region["voxels"] ** 0.5 / 25 < 1.6 for region in found)


@pytest.mark.usefixtures("no_pages")
class TestOptions:
    def test_a_range_of_slices_and_the_quick_one_are_those_of_the_whole(self, scan, whole, tmp_path, cli):
        summary = whole.summary
        axis = "--axis-offset", summary["axis_offset_px"], "--axis-tilt", summary["axis_tilt_deg"]
        for name, option, part in (
            ("a", ("--slices", "3:9"), slice(3, 9)),
            ("b", ("--quick",), slice(12, 13)),
        ):
            code, output, _ = cli(
                "reconstruct", scan.file, "--out", tmp_path / name, "--json", *option, *axis
            )
            assert (code, json.loads(output)["axis_given"]) == (0, True)
            difference = px3ctl.open_volume(tmp_path / name / "volume.h5").read("I") - whole.read("I")[part]
            assert np.sqrt(np.mean(difference**2)) < 0.2 * summary["sigma_mg_ml"]["I"]

    def test_binning_a_softer_filter_and_given_regions(self, scan, whole, tmp_path):
        binned = px3ctl.reconstruct(
            scan, tmp_path / "a", binning=2, maps=["i"], regions={"all": "15.5,15.5,12,1:11"}
        )
        soft = px3ctl.reconstruct(scan, tmp_path / "b", filter="hann", rings="stripes", maps="I")
        assert (binned.summary["shape"], list(binned.units)) == ([12, 32, 32], ["I", "attenuation"])
        assert binned.summary["axis_offset_px"] == pytest.approx(3.4, abs=0.25)
        (region,) = binned.summary["regions"]
        disc = np.hypot(*np.indices((32, 32)) - 15.5) <= 12
        assert region["mean"]["I"] == pytest.approx(binned.read("I")[1:11, disc].mean(), rel=1e-4)
        for volume, share in ((binned, 0.25), (soft, 0.37)):
            assert volume.summary["sigma_mg_ml"]["I"] == pytest.approx(
                share * whole.summary["sigma_mg_ml"]["I"], rel=0.15
            )
            assert likeness(volume.read("I"), truth(beads(), ASKEW, volume)) > 0.93

    @pytest.mark.parametrize(
        ("options", "reason"),
        [
            ({"binning": 0}, "binning: must be"),
            ({"binning": 8}, "leaves too little"),
            ({"slices": "20:30"}, "lie within 0:24"),
            ({"slices": "5"}, "FIRST:STOP"),
            ({"slices": "1:2", "quick": True}, "leave out either"),
            ({"filter": "han"}, "did you mean 'hann'"),
            ({"axis_offset_px": 40}, "off the detector"),
            ({"axis_tilt_deg": float("nan")}, "axis_tilt_deg"),
            ({"maps": ["Gd"]}, "'Gd' is not one of I, attenuation, KES"),
            ({"elements": ["I", "Ba"]}, "need 3 bins, but this scan has 2"),
            ({"elements": ["water"]}, "not an element"),
            ({"regions": {"a": "60,30,10"}}, "reaches outside"),
            ({"regions": {"a": "1:2,3:4"}}, "X,Y,RADIUS"),
            ({"calibration": "none.json"}, "none.json"),
        ],
    )
    def test_bad_options_are_refused_before_anything_is_written(self, scan, tmp_path, options, reason):
        with pytest.raises(px3ctl.InputError, match=reason):
            px3ctl.reconstruct(scan, tmp_path / "out", **options)
        assert not (tmp_path / "out").exists()

    def test_nothing_is_replaced_and_only_scans_are_taken(self, scan, whole, tmp_path):
        with pytest.raises(px3ctl.InputError, match="already exists"):
            px3ctl.reconstruct(scan, whole.file.parent)
        with pytest.raises(px3ctl.InputError, match="not a scan"):
            px3ctl.reconstruct(FIXTURES / "v1/run.h5", tmp_path)
        with pytest.raises(px3ctl.InputError, match="not a px3ctl volume file"):
            px3ctl.open_volume(scan.file)

    @pytest.mark.parametrize("task", ["views", "back-projection, %"])
    def test_an_interrupted_reconstruction_leaves_nothing(self, scan, tmp_path, task):
        cancel = threading.Event()
        with pytest.raises(px3ctl.Cancelled):
            px3ctl.reconstruct(
                scan, tmp_path, cancel=cancel, progress=lambda p: p.task == task and cancel.set()
            )
        assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("no_pages")
class TestScans:
    def test_three_agents_beside_bone_on_a_faulty_instrument(self, tmp_path):
        experiment = maps.agents(20, 100, 50).replace(
            search={"voltage_kv": 90}, scan={"time_budget_s": 500, "projections": 100}
        )
        faults = {key: value for key, value in maps.faulty().items() if "share" in key or "axis" in key}
        instrument = maps.coarse(
            16, 128, **faults, dead_columns=[0, 40, 41], drift_per_hour=-0.3, beam_nonuniformity=0.1
        )
        volume = maps.mapped(experiment, instrument, tmp_path)
        plan = px3ctl.open_run(tmp_path / "scan.h5").optimum.spectral
        places = maps.interiors(experiment, instrument, volume)
        for element, (true, found, false, _) in maps.errors_mg_ml(experiment, instrument, volume).items():
            assert found == pytest.approx(true, rel=0.05, abs=2)
            assert abs(false) < 2
            noise = volume.read(element)[
                places[{"I": "iodine", "Ba": "barium", "Gd": "gadolinium"}[element]]
            ].std()
            assert [plan.sigma_mg_ml[element], volume.summary["sigma_mg_ml"][element]] == pytest.approx(
                [noise] * 2, rel=0.1
            )
        assert volume.summary["axis_offset_px"] == pytest.approx(10, abs=0.25)

    def test_brine_in_sandstone_from_a_short_scan(self, tmp_path):
        scan = {"time_budget_s": 600, "projections": 70, "range_deg": -200, "start_deg": 30}
        experiment = maps.sandstone().replace(search={"voltage_kv": 70}, scan=scan)
        instrument = maps.coarse(12, 96, axis_offset_px=-4.3)
        volume = maps.mapped(experiment, instrument, tmp_path)
        true, found, false, _ = maps.errors_mg_ml(experiment, instrument, volume)["I"]
        assert found == pytest.approx(true, rel=0.02)
        assert abs(false) < 2
        assert volume.summary["axis_offset_px"] == pytest.approx(-4.3, abs=0.25)

    def test_vertical_steps_and_times_make_one_volume_each(self, tmp_path):
        series = {"count": 2, "interval_s": 600, "beam_off_between": True}
        experiment = beads(vertical_mm=[-0.5, 0.5], projections=40, time_budget_s=100).replace(series=series)
        instrument = maps.coarse(16, 64)
        scan = px3ctl.scan(experiment, tmp_path, instrument=instrument)
        volume = px3ctl.reconstruct(scan, tmp_path, maps=["I"])
        assert volume.read("I").shape == (2, 27, 64, 64)
        assert np.diff(volume.summary["times_s"]) == pytest.approx([600], abs=0.1)
        assert scan.times["beam_time_s"] < 230
        true = truth(experiment, instrument, volume)
        assert all(likeness(found, true) > 0.93 for found in volume.read("I"))
        assert np.array_equal(tifffile.imread(tmp_path / "I_mg_ml_t002.tif"), volume.read("I", 1))
        (path,) = px3ctl.export(scan, tmp_path, "nxtomo")
        with h5py.File(path) as file:
            assert len(file) == 12
            assert file["I_t2_z1/sample/y_translation"][0] == -0.5

    def test_a_truncated_sample_and_an_unfinished_scan_are_warned_of(self, tmp_path):
        cancel = threading.Event()

        def stop(progress):
            if (progress.task, progress.done) == ("scan steps", 25):
                cancel.set()

        instrument = maps.coarse(8, 64, sample_offset_mm=[1.5, 0])
        with pytest.raises(px3ctl.Cancelled):
            px3ctl.scan(beads(), tmp_path, instrument=instrument, cancel=cancel, progress=stop)
        warnings = " ".join(px3ctl.reconstruct(tmp_path / "scan.h5", tmp_path).summary["warnings"])
        assert "truncated" in warnings
        assert "24 of its 60 views" in warnings
        assert "span 144°" in warnings

    def test_a_version_1_scan_gives_attenuation_kes_and_an_element(self, tmp_path):
        volume = px3ctl.reconstruct(FIXTURES / "scan-v1.h5", tmp_path / "a")
        assert volume.units == {"attenuation": "1/cm", "KES": "1/cm"}
        iodine, barium = (volume.read("KES")[:, 22:26, x : x + 4].mean() for x in (10, 22))
        assert iodine > 0 > barium
        warnings = px3ctl.reconstruct(FIXTURES / "scan-v1.h5", tmp_path / "b", elements=["I"]).summary[
            "warnings"
        ]
        assert any("too few bins to cancel" in warning for warning in warnings)


def test_a_version_1_volume_opens():
    volume = px3ctl.open_volume(FIXTURES / "volume-v1.h5")
    assert (volume.format_version, volume.units) == (1, {"I": "mg/mL", "attenuation": "1/cm"})
    assert volume.read("I").shape == (4, 32, 32)
    assert volume.summary["regions"][0]["mean"]["I"] == pytest.approx(140.8, abs=0.05)
    assert volume.read("I", (1, 19, 12)) == pytest.approx(150, rel=0.15)
    assert "<img" in volume._repr_html_()


def test_numba_is_imported_only_once_frames_are_processed():
    code = "import sys, px3ctl, px3ctl.cli; px3ctl.scan, px3ctl.optimize, px3ctl.reconstruct, px3ctl.export"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'numba' not in sys.modules"], check=True)
