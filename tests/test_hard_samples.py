"""Samples and scans that are hard to map: each must read right, or say why it cannot."""

import threading

import numpy as np
import pytest

import px3ctl
from benchmarks import drawn_scans
from benchmarks import element_maps as maps
from px3ctl.processing.bad_pixels import Flag
from px3ctl.reconstruction import warnings
from px3ctl.reconstruction.basis_materials import Unknowns
from px3ctl.reconstruction.projections import ScanFlats, ScanProcessor, map_kinds
from px3ctl.reconstruction.sinograms import Sinograms
from px3ctl.storage.scan_index import ScanIndex
from support import analyzed, pair, small


@pytest.fixture(autouse=True)
def no_pages(no_report, monkeypatch, request):
    if "page" not in request.node.name:
        monkeypatch.setattr("px3ctl.report.volume.volume_html", lambda volume, page: "")


def instrument(distance_mm, rows, columns, **truth):
    detector = {"rows": rows, "columns": columns}
    return {"geometry": {"source_object_mm": distance_mm}, "detector": detector, "simulator": truth}


def means(experiment, config, volume, element, margin=2):
    values = volume.read(element)
    places = maps.interiors(experiment, config, volume, margin)
    return {name: float(values[place].mean()) for name, place in places.items()}


def said(volume):
    return " ".join(volume.summary["warnings"])


def rod_in_water(mg_ml=20, **scan):
    experiment = maps.experiment_of(["I"], maps.solid(4, "water"), rod=maps.solution(0.9, I=mg_ml))
    return experiment.replace(
        search={"voltage_kv": 50, "threshold_pairs": [(25, 33)]},
        scan={"time_budget_s": 300, "projections": 40, **scan},
    )


def test_barium_in_pmma_with_two_bases_that_are_nearly_alike(tmp_path):
    experiment = maps.experiment_of(["Ba"], maps.solid(3.5, "PMMA"), rod=maps.solution(0.9, Ba=30))
    experiment = experiment.replace(search={"voltage_kv": 60}, scan={"projections": 64, "binning": 2})
    config = instrument(100, 16, 256)
    volume = maps.mapped(experiment, config, tmp_path)
    plan = px3ctl.open_run(tmp_path / "scan.h5").optimum.spectral
    assert plan.bases == ("matrix", "rod")
    assert means(experiment, config, volume, "Ba") == pytest.approx({"rod": 30, "matrix": 0}, abs=0.7)
    assert volume.summary["sigma_mg_ml"]["Ba"] == pytest.approx(plan.sigma_mg_ml["Ba"], rel=0.1)
    assert volume.summary["filled_rays"] == {"Ba": 0}


def test_gold_and_galena_beside_pyrite(tmp_path):
    grains = {"gold": maps.solid(0.15, "Au")} | {
        name: maps.solid(0.25, name) for name in ("galena", "pyrite")
    }
    experiment = maps.experiment_of(["Au", "Pb"], maps.solid(2, "quartz"), **grains).replace(
        sample={"shape": "spheres", "sphere_count": 1}, search={"voltage_kv": 130}, scan={"binning": 2}
    )
    config = instrument(75, 16, 160)
    volume = maps.mapped(experiment, config, tmp_path)
    gold, lead = (means(experiment, config, volume, element, margin=1) for element in ("Au", "Pb"))
    assert (gold.pop("gold"), lead.pop("galena")) == pytest.approx((19_300, 6580), rel=0.05)
    assert max(map(abs, [*gold.values(), *lead.values()])) < 150
    assert abs(gold["matrix"]) + abs(lead["matrix"]) < 10
    assert "pure" not in said(volume)


def test_binning_does_not_turn_the_rim_of_pyrite_into_an_element(tmp_path):
    materials = {"rod": maps.solution(0.6, Er=30), "pyrite": maps.solid(0.4, "pyrite")}
    experiment = maps.experiment_of(["Er"], maps.solid(3.4, "muscle"), **materials).replace(
        search={"voltage_kv": 110, "threshold_pairs": [(20, 24), (40, 56)]},
        scan={"projections": 60, "binning": 4},
    )
    config = instrument(75, 16, 256)
    erbium = means(experiment, config, maps.mapped(experiment, config, tmp_path), "Er", margin=1)
    assert erbium["pyrite"] == pytest.approx(0, abs=2)


def test_a_plan_does_not_tell_an_element_by_dead_time():
    materials = {
        "wire": maps.solid(0.3, "W"),
        "stain": maps.solution(0.8, Ag=54),
        "chalk": maps.solid(0.6, "calcite"),
    }
    experiment = maps.experiment_of(["Ag", "W"], maps.solid(3.6, "PEEK"), **materials)
    experiment = experiment.replace(search={"voltage_kv": 100}, scan={"time_budget_s": 900, "binning": 2})
    sigma = px3ctl.optimize(experiment, instrument=instrument(100, 32, 256)).spectral.sigma_mg_ml
    assert sigma["Ag"] < 15 < sigma["W"]


def test_a_basis_that_adds_nothing_is_not_added():
    def bases(matrix, size_mm, budget_s):
        experiment = maps.experiment_of(["Ba"], maps.solid(3.5, matrix), rod=maps.solution(size_mm, Ba=30))
        timed = experiment.replace(search={"voltage_kv": 60}, scan={"time_budget_s": budget_s})
        return px3ctl.optimize(timed).spectral.bases

    assert bases("muscle", 0.9, 3600) == ("matrix",)
    # Water in PMMA reads as a little barium, which matters only where the noise is less.
    assert bases("PMMA", 0.9, 3600) == ("matrix", "rod")
    assert bases("PMMA", 0.05, 120) == ("matrix",)


@pytest.mark.parametrize("seed", [2, 4, 8])
def test_drawn_samples_read_true_with_the_planned_noise(seed):
    outcome = drawn_scans.tried(seed)
    assert outcome.readings
    assert (outcome.refusal, outcome.wrong, outcome.off_plan) == ("", [], {})


def test_rays_behind_a_grain_are_filled_in_and_marked_on_the_page(tmp_path):
    materials = {"stain": maps.solution(0.9, I=100), "wire": maps.solid(0.5, "Pt")}
    experiment = maps.experiment_of(["I", "Pt"], maps.solid(4, "water"), **materials).replace(
        search={"voltage_kv": 130, "threshold_pairs": [(26, 33), (66, 78)]},
        scan={"projections": 90, "time_budget_s": 900},
    )
    config = maps.coarse(8, 128)
    volume = maps.mapped(experiment, config, tmp_path)
    assert "get through wire to tell I" in " ".join(px3ctl.open_run(tmp_path / "scan.h5").optimum.warnings)
    filled = volume.summary["filled_rays"]
    assert filled["I"] / volume.summary["rays"] == pytest.approx(0.5 / 5.67, rel=0.25)
    assert filled["Pt"] == 0
    assert f"{filled['I']} rays" in said(volume)
    assert 8 * volume.previews()["I_filled"].sum() == pytest.approx(filled["I"])
    assert "filled in" in volume.report.read_text("utf-8")
    iodine = means(experiment, config, volume, "I")
    assert (iodine["stain"], iodine["matrix"]) == pytest.approx((100, 0), rel=0.08, abs=2)
    assert np.abs(volume.read("I")).max() < 100 + 8 * volume.summary["sigma_mg_ml"]["I"]


def test_a_grain_too_thick_to_measure_is_refused_at_planning():
    experiment = maps.experiment_of(["Pt"], maps.solid(5, "quartz"), nugget=maps.solid(2.5, "Pt"))
    with pytest.raises(px3ctl.InputError, match=r"sample.materials.nugget: 2.5 mm of it let too few counts"):
        px3ctl.optimize(experiment.replace(search={"voltage_kv": 100}, scan={"time_budget_s": 300}))


def test_matter_that_nobody_described_cannot_pass_for_more_than_the_pure_element(tmp_path):
    described = rod_in_water(200)
    true = described.replace(sample={"materials": {"rod": maps.solid(0.4, "Sn")}})
    with px3ctl.connect(maps.coarse(8, 128), true) as session:
        scan = px3ctl.scan(described, tmp_path, instrument=session)
    volume = px3ctl.reconstruct(scan, tmp_path, maps=["I"])
    assert np.isfinite(volume.read("I")).all()
    assert "but pure I has 4930" in said(volume)


def test_a_region_with_less_than_none_of_an_element_is_warned_of(tmp_path):
    described = rod_in_water()
    true = described.replace(sample={"materials": {"rod": maps.solid(0.9, "bone")}})
    with px3ctl.connect(maps.coarse(8, 64), true) as session:
        scan = px3ctl.scan(described, tmp_path, instrument=session)
    assert "the model does not fit this matter" in said(px3ctl.reconstruct(scan, tmp_path, maps=["I"]))


@pytest.mark.parametrize(("mg_ml", "is_told"), [(5000, False), (6000, True), (-6000, True)])
def test_a_map_beyond_the_pure_element_is_warned_of(mg_ml, is_told):
    image = np.zeros((9, 9), np.float32)
    image[3:6, 3:6] = mg_ml
    image[0, 4] = 8000  # one voxel of noise
    assert warnings.excess_in("I", image) == pytest.approx(mg_ml * is_told)


@pytest.mark.parametrize("flats", ["start", "both"])
def test_a_scan_is_normalised_on_the_open_beam(tmp_path, flats):
    experiment = rod_in_water(time_budget_s=3600, flats=flats)
    config = maps.coarse(12, 128, drift_per_hour=-0.05)
    volume = maps.mapped(experiment, config, tmp_path)
    assert means(experiment, config, volume, "I") == pytest.approx({"rod": 20, "matrix": 0}, abs=0.4)
    assert "truncated" not in said(volume)
    assert ("the open beam changed by up to -4." in said(volume)) is (flats == "start")


@pytest.mark.parametrize("drift_per_hour", [0, -0.9])
def test_a_radiograph_is_a_scan_of_one_view(tmp_path, drift_per_hour):
    settings = {"voltage_kv": 50, "current_ua": 200, "exposure_s": 3, "low_kev": 26, "high_kev": 33}
    experiment = rod_in_water(100).replace(
        search={"elements": [], "threshold_pairs": [], "voltage_kv": None},
        settings=settings,
        scan={"time_budget_s": None},
    )
    run = px3ctl.run(experiment, tmp_path, instrument=maps.coarse(40, 128, drift_per_hour=drift_per_hour))
    analysis = px3ctl.analyze(run)
    index = ScanIndex(run)
    unknowns = Unknowns.of(index, index.config, ("I",))
    processor = ScanProcessor(index, index.config, map_kinds(index, ["I"], None), unknowns)
    (view,) = processor.stream(index.turns[0].views, 1)
    iodine, attenuation, kes = view.images
    assert analysis.drift == pytest.approx(view.drift, abs=1e-4)
    assert view.drift == pytest.approx(drift_per_hour * 80 / 3600, abs=0.002)
    # A radiograph also sets its map's zero in the bare matrix, which is within the noise of none.
    assert np.nanstd(analysis.amount_maps["I"] - iodine) < 0.03
    assert iodine[analysis.regions["rod"].index].mean() == pytest.approx(
        analysis.map_mean_mg_cm2["rod"]["I"].value, rel=0.01
    )
    assert np.nanmax(np.abs(analysis.images["KES"] - kes)) < 5e-4
    assert np.nanmax(np.abs(np.log(analysis.images["ABS"]) + attenuation)) < 2e-3


def test_a_scans_attenuation_is_that_of_a_detector_without_dead_time(tmp_path):
    def attenuation(name, correct, **truth):
        experiment = rod_in_water(projections=2).replace(analysis={"correct_pile_up": correct})
        index = ScanIndex(px3ctl.scan(experiment, tmp_path / name, instrument=maps.coarse(8, 64, **truth)))
        processor = ScanProcessor(index, index.config, map_kinds(index, (), []), None)
        return next(processor.stream(index.turns[0].views, 1)).images[0, :, 20:44].mean()

    ideal = attenuation("ideal", False, dead_time_s=0)
    assert attenuation("corrected", True) == pytest.approx(ideal, abs=0.0015)
    assert abs(attenuation("counted", False) - ideal) > 0.005


def test_no_flat_serves_a_view_across_a_resumption(tmp_path):
    cancel = threading.Event()
    config = maps.coarse(8, 64)

    def stop(progress):
        if (progress.task, progress.done) == ("scan steps", 6):
            cancel.set()

    with pytest.raises(px3ctl.Cancelled):
        px3ctl.scan(rod_in_water(projections=10), tmp_path, instrument=config, cancel=cancel, progress=stop)
    index = ScanIndex(px3ctl.scan(rod_in_water(projections=10), tmp_path, instrument=config, resume=True))
    flats = ScanFlats(index)
    first, fresh, last = map(flats.series, index.flats[0])
    used = [flats.around(view.takes[0])[:2] for view in index.turns[0].views]
    assert all(pair == (first, first) for pair in used[:5])
    assert all(pair == (fresh, last) for pair in used[5:])


def test_pixels_that_err_in_every_view_draw_no_rings(tmp_path):
    experiment = rod_in_water(time_budget_s=1800)
    scan = px3ctl.scan(experiment, tmp_path, instrument=maps.coarse(16, 96, threshold_dispersion_kev=0.5))

    def roughness(rings):
        volume = px3ctl.reconstruct(scan, tmp_path / rings, rings=rings, maps=["KES"])
        return np.diff(volume.read("KES")[:, 40:56, 40:56], axis=0).std()

    assert roughness("pixels") < 0.9 * roughness("none")


def test_flats_darker_than_the_open_beam_are_warned_of(tmp_path):
    experiment = rod_in_water(time_budget_s=3600, flats="start", projections=20)
    volume = maps.mapped(experiment, maps.coarse(8, 64, drift_per_hour=0.9), tmp_path)
    assert "brighter than the flats" in said(volume)
    assert "views that showed none" in said(volume)


@pytest.mark.parametrize("described_mm", [4, 2.5])
def test_a_sample_wider_than_the_field_is_not_taken_for_drift(tmp_path, described_mm):
    true = maps.experiment_of(["Au"], maps.solid(4, "quartz"), rod=maps.solution(0.8, Au=100)).replace(
        search={"voltage_kv": 130, "threshold_pairs": [(67, 81)]},
        scan={"projections": 30, "time_budget_s": 200},
    )
    described = true.replace(sample={"matrix": maps.solid(described_mm, "quartz")})
    described = described.replace(
        sample={"materials": {"rod": {"thickness_mm": 0.8, "components_g_cm3": {"Au": 0.1, "quartz": 2.65}}}}
    )
    with px3ctl.connect(instrument(120, 8, 128), true) as session:
        scan = px3ctl.scan(described, tmp_path, instrument=session)
    volume = px3ctl.reconstruct(scan, tmp_path, maps=[])
    assert "truncated: it reaches the detector's edge in 100%" in said(volume)
    assert "drifted" not in said(volume)


def test_a_radiograph_keeps_the_material_that_it_can_measure():
    experiment = pair(maps.solution(1, I=100), maps.solid(0.8, "Cu")).replace(
        settings={"voltage_kv": 50, "current_ua": 100, "exposure_s": 1, "low_kev": 28, "high_kev": 34},
        acquisition={"flat_frames": 5},
    )
    result = analyzed(experiment, small())
    assert result.density_g_cm2["y"]["y"].value == pytest.approx(0.717, rel=0.05)
    assert np.isnan(result.density_g_cm2["y"]["x"].value)
    assert (result.mask[result.regions["y"].index] & Flag.NOT_DECOMPOSED).all()
    assert "filled in" in " ".join(result.warnings)


def test_a_centre_of_rotation_that_cannot_be_found_is_warned_of(tmp_path, monkeypatch):
    monkeypatch.setattr(Sinograms, "find_axis", lambda self: None)
    assert "--axis-offset" in said(maps.mapped(rod_in_water(projections=20), maps.coarse(8, 64), tmp_path))
