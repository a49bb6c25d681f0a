"""Runs of samples other than the reference phantom, held against the simulator's true geometry."""

import numpy as np
import pytest
import tifffile

import px3ctl
from px3ctl.config.region import Region
from px3ctl.hal import Context
from px3ctl.processing.bad_pixels import DEFECTIVE
from px3ctl_simulators.scene import Scene
from support import EXAMPLES, analyzed, pair, phantom, quick, slab, small, take

WATER = slab(H2O=1)
BONE = {"thickness_mm": 1, "material": "bone"}
FEW_FLATS = {"flat_frames": 6}
AT_THE_RATE_LIMIT = {"voltage_kv": 50, "current_ua": 340, "exposure_s": 1, "low_kev": 28, "high_kev": 33}


def true_paths(experiment, instrument):
    return Scene(Context(px3ctl.load_instrument(instrument), experiment=experiment)).paths_mm()


def assert_regions_are_right(regions, experiment, instrument):
    paths = true_paths(experiment, instrument)
    assert regions.keys() >= set(experiment.sample.contrast)
    for name in regions.keys() - {"matrix"}:
        region = Region.model_validate(regions[name])
        assert paths[name][region.index] == pytest.approx(
            experiment.sample.materials[name].thickness_mm, rel=0.1
        )


def assert_agrees(run):
    allowed = max(0.05 * run.predicted_cnr, 3 * run.summary["measured_cnr_uncertainty"])
    assert run.measured_cnr == pytest.approx(run.predicted_cnr, abs=allowed)


def three(**tables):
    materials = {"iodine": slab(I=0.025, H2O=1), "water": WATER, "bone": BONE}
    sample = {"contrast": ["iodine", "water"], "materials": materials}
    return px3ctl.load_experiment({"sample": sample, "acquisition": FEW_FLATS, **tables})


@pytest.mark.parametrize(
    ("example", "rows", "element", "mg_cm2"),
    [
        ("sandstone_core", 60, "I", 12.23),
        ("stained_tissue", 60, "I", 8.0),
        ("gold_particles", 120, "Au", 60.0),
    ],
)
def test_the_examples(tmp_path, no_report, example, rows, element, mg_cm2):
    experiment = px3ctl.load_experiment(EXAMPLES / f"{example}.toml")
    experiment = experiment.replace(search={"voltage_kv": 150 if element == "Au" else 50})
    instrument = {"detector": {"rows": rows}, "simulator": {}}
    run = px3ctl.run(experiment, tmp_path, instrument=instrument)
    analysis = run.summary["analysis"]
    paths = true_paths(experiment, instrument)
    holder = experiment.sample.contrast[0]
    assert_regions_are_right(analysis["regions"], experiment, instrument)
    assert_agrees(run)
    assert analysis["amount_mg_cm2"][holder][element]["value"] == pytest.approx(mg_cm2, rel=0.03)
    assert [warning for warning in run.summary["warnings"] if "linear only" not in warning] == []

    (amount,) = run.arrays()["amount_mg_cm2"]
    features = sum(paths[name] for name in experiment.sample.materials)
    assert np.isfinite(amount[run.arrays()["mask"] == 0]).all()
    assert (
        abs(np.nanmean(amount[(features == 0) & (paths["matrix"] > 0.7 * paths["matrix"].max())]))
        < 0.01 * mg_cm2
    )
    assert abs(np.nanmean(amount[:, 5:30])) < 0.01 * mg_cm2  # air
    assert run.instrument.geometry.source_object_mm == (experiment.geometry.source_object_mm or 25.08)
    assert tmp_path / f"out/{element}_mg_cm2.tif" in px3ctl.export(run, tmp_path / "out")


def test_in_a_kes_plans_image_the_element_and_bone_have_opposite_signs():
    result = analyzed(three(search={"modalities": "KES", "voltage_kv": [50, 150]}), small(rows=200))
    iodine, water, bone = (np.nanmean(result.images["KES"][r.index]) for r in result.regions.values())
    assert iodine < water - 0.01
    assert bone > water + 0.05
    assert result.map_mean_mg_cm2["bone"]["I"].value < 0


def test_at_the_count_rate_limit_the_images_are_corrected_and_the_regions_are_on_the_axes():
    experiment = three(settings=AT_THE_RATE_LIMIT)
    result = analyzed(experiment, small(rows=402))
    ideal = analyzed(
        experiment, small(rows=402, dead_time_s=0)
    )  # the correction here is for a fault it lacks
    assert_regions_are_right(result.regions, experiment, small(rows=402))
    assert abs(result.drift) < 5e-4
    amount = result.amount_mg_cm2["iodine"]["I"]
    assert amount.value == pytest.approx(
        2.48, abs=3 * amount.uncertainty
    )  # the region is not quite a diameter
    assert result.density_g_cm2["iodine"]["iodine"].value == pytest.approx(0.1025, rel=0.04)
    assert result.density_g_cm2["water"]["water"].value == pytest.approx(0.1, rel=0.04)
    uncorrected = analyzed(experiment.replace(analysis={"correct_pile_up": False}), small(402, dead_time_s=0))
    for name, region in result.regions.items():
        means = [np.nanmean(each.images["HIGH"][region.index]) for each in (result, uncorrected, ideal)]
        assert means[0] == pytest.approx(means[1], abs=0.003), name
        assert abs(means[2] - means[1]) > 0.005


def test_bins_that_pile_up_fills_are_left_as_counted_and_still_get_regions():
    pinned = {"voltage_kv": 40, "current_ua": 250, "exposure_s": 1, "low_kev": 38, "high_kev": 39}
    experiment = pair(slab(CeO2=0.3, H2O=1), slab(BaO=0.3, H2O=1)).replace(settings=pinned)
    result = analyzed(experiment.replace(acquisition=FEW_FLATS), small(rows=200))
    assert "piled-up pulses" in result.left_out["the correction of dead time and pile-up"]
    assert_regions_are_right(result.regions, experiment, small(rows=200))


def test_barium_at_its_own_plan_measures_what_was_predicted(tmp_path, no_report):
    experiment = pair(slab(Ba=0.05, H2O=1), WATER, voltage_kv=50, modalities="KES")
    run = px3ctl.run(experiment.replace(acquisition=FEW_FLATS), tmp_path, instrument=small(rows=200))
    assert run.plan.limit == "count rate"
    assert_agrees(run)
    assert (
        np.nanmean(run.images["ABS"][Region.model_validate(run.summary["analysis"]["regions"]["y"]).index])
        < 0.975
    )


def test_every_unmasked_pixel_has_a_density_and_air_has_none():
    materials = {"iodine": slab(I=0.1, H2O=1), "water": WATER, "half": slab(I=0.05, H2O=1)}
    container = {"material": "kapton", "thickness_mm": 0.1}
    experiment = three(search={"modalities": "KES", "voltage_kv": 50})
    result = analyzed(experiment.replace(sample={"materials": materials, "container": container}), small(100))
    for image in (*result.density_maps.values(), result.amount_maps["I"]):
        assert np.isfinite(image[result.mask & DEFECTIVE == 0]).all()
    assert abs(np.nanmean(result.density_maps["iodine"][:, 2:25])) < 0.001
    assert abs(np.nanmean(result.density_maps["water"][:, 2:25])) < 0.002
    amounts = [result.amount_mg_cm2[name]["I"].value for name in materials]
    assert amounts == pytest.approx([10, 0, 5], abs=0.25)


def test_few_counts_leave_the_amount_unbiased():
    pinned = AT_THE_RATE_LIMIT | {"current_ua": 10, "exposure_s": 0.2}
    experiment = pair(slab(2, I=0.3, H2O=1), slab(2, H2O=1)).replace(settings=pinned)
    result = analyzed(experiment.replace(analysis={"region_columns": 20}), small(rows=402))
    amount = result.amount_mg_cm2["x"]["I"]
    assert amount.value == pytest.approx(59.4, abs=3 * amount.uncertainty)
    assert amount.uncertainty < 1


@pytest.mark.parametrize(
    ("x", "y", "what", "why"),
    [
        (slab(Au=0.05, H2O=1), WATER, "the amount of Au", "either side of its K-edge at 80.7 keV"),
        (slab(Al=2.7), WATER, "the amounts of elements", "no K-edge"),
        (slab(2, H2O=1), WATER, "the densities of the contrast materials", "in the same proportion"),
    ],
)
def test_a_result_that_is_left_out_has_its_reason(x, y, what, why):
    result = analyzed(pair(x, y, voltage_kv=50).replace(acquisition=FEW_FLATS), small(rows=20))
    assert why in result.left_out[what]
    assert f"{what}: " in str(result)


@pytest.mark.parametrize("water_mm", [0.5, 3, 5, 10])
def test_water_that_fills_the_field_is_not_taken_for_drift(water_mm):
    experiment = quick(search={"current_ua": 200}, acquisition={"flat_frames": 10, "sample_frames": 10})
    plan = px3ctl.optimize(experiment, instrument=small()).best
    block = slab(water_mm, H2O=1.0)
    flats, _, actual = take(experiment, small(), plan)
    _, frames, _ = take(experiment.replace(beam={"filters": [block]}), small(), plan, seed=1)
    for described in (experiment, experiment.replace(sample={"container": block})):
        result = px3ctl.analyze_frames(
            flats, frames, experiment=described, instrument=small(), settings=actual
        )
        assert result.drift is None
        assert "no open beam is in view" in " ".join(result.warnings)
    assert result.density_g_cm2["iodine"]["iodine"].value == pytest.approx(0.122, rel=0.025)
    assert result.density_g_cm2["barium"]["barium"].value == pytest.approx(0.136, rel=0.025)


@pytest.mark.parametrize("current_ua", [50, 340])
def test_true_drift_is_measured_and_taken_out_of_the_amounts(current_ua):
    experiment = three(settings=AT_THE_RATE_LIMIT | {"current_ua": current_ua, "exposure_s": 3})
    plan = px3ctl.optimize(experiment, instrument=small()).best
    flats, _, actual = take(experiment, small(100), plan)
    _, frames, _ = take(experiment, small(100, flux_scale=0.95), plan, seed=1)
    result = px3ctl.analyze_frames(
        flats, frames, experiment=experiment, instrument=small(100), settings=actual
    )
    assert result.drift == pytest.approx(-0.05, abs=0.004)
    amount = result.amount_mg_cm2["iodine"]["I"]
    assert amount.value == pytest.approx(2.5, abs=max(0.075, 3 * amount.uncertainty))


def test_very_faint_slabs_are_found():
    experiment = pair(slab(0.05, I=0.05, H2O=1), slab(0.05, H2O=1)).replace(
        settings=AT_THE_RATE_LIMIT | {"current_ua": 200}, acquisition=FEW_FLATS
    )
    result = analyzed(experiment, small(rows=402))
    assert_regions_are_right(result.regions, experiment, small(rows=402))
    assert abs(result.drift) < 3e-4


@pytest.mark.parametrize("shape", ["rods", "slabs", "spheres"])
def test_features_that_are_not_there_get_no_cnr(shape):
    core = px3ctl.load_experiment(EXAMPLES / "sandstone_core.toml").replace(
        sample={"shape": shape}, settings=AT_THE_RATE_LIMIT, acquisition=FEW_FLATS
    )
    without_brine = core.replace(
        sample={"materials": {"brine": slab(0.8, SiO2=2.6), "oil": core.sample.materials["oil"]}}
    )
    flats, frames, actual = take(without_brine, small(100))
    result = px3ctl.analyze_frames(flats, frames, experiment=core, instrument=small(100), settings=actual)
    assert np.isnan(result.cnr["KES"].value)
    assert "nothing in the image looks like brine" in result.warnings[0]


@pytest.mark.parametrize("shape", ["rods", "slabs", "spheres"])
def test_features_are_found_in_a_core_that_is_off_centre_and_leans(tmp_path, no_report, shape):
    core = px3ctl.load_experiment(EXAMPLES / "sandstone_core.toml").replace(
        sample={"shape": shape}, settings=AT_THE_RATE_LIMIT | {"modality": "KES"}, acquisition=FEW_FLATS
    )
    instrument = small(120, axis_offset_px=7, axis_tilt_deg=0.3, focal_spot_blur=True)
    run = px3ctl.run(core, tmp_path, instrument=instrument)
    assert_regions_are_right(run.summary["analysis"]["regions"], core, instrument)
    assert_agrees(run)


def test_a_disagreement_names_its_cause(tmp_path, no_report):
    weaker = three(settings=AT_THE_RATE_LIMIT | {"current_ua": 100, "modality": "ABS"})
    run = px3ctl.run(weaker, tmp_path, instrument=small(rows=100, flux_scale=0.5))
    assert "the noise is +4" in run.summary["warnings"][-1]
    assert "the beam is weaker" in run.summary["warnings"][-1]


def test_calibration_measures_threshold_dispersion_and_the_plan_allows_for_it(tmp_path, no_report):
    instrument = small(rows=100, threshold_dispersion_kev=0.3)
    brief = {"frames": 3, "threshold_kev": {"min": 15, "max": 48, "step": 3}}
    px3ctl.calibrate(phantom(search={"current_ua": 100}, calibration=brief), tmp_path, instrument=instrument)
    config = px3ctl.load_instrument(instrument, calibration=tmp_path / "calibration.json")
    assert config.calibration.threshold_dispersion_kev == pytest.approx(0.3, rel=0.05)
    experiment = pair(slab(3, I=0.1, H2O=1), slab(3, H2O=1), voltage_kv=40).replace(acquisition=FEW_FLATS)
    unaware = px3ctl.run(experiment, tmp_path / "unaware", instrument=instrument)
    aware = px3ctl.run(experiment, tmp_path / "aware", instrument=config)
    assert unaware.measured_cnr < 0.5 * unaware.predicted_cnr
    assert "pixels are less alike" in unaware.summary["warnings"][-1]
    assert_agrees(aware)
    assert aware.measured_cnr > 1.5 * unaware.measured_cnr


def test_one_cylinder_with_inclusions_is_scanned_and_all_its_flats_are_compared(tmp_path, no_report, cli):
    core = px3ctl.load_experiment(EXAMPLES / "sandstone_core.toml").replace(
        settings=AT_THE_RATE_LIMIT | {"exposure_s": 4},
        search={"time_budget_s": None},
        acquisition={"flat_frames": 3},
        scan={"projections": 36},
    )
    run = px3ctl.scan(core, tmp_path, instrument=small(rows=12, drift_per_hour=-0.6))
    (change,) = run.summary["flat_changes"]
    assert change == pytest.approx(np.expm1(-0.6 * (run.summary["duration_s"] - 15) / 3600), abs=0.004)
    assert any(f"the flats of step 37 are {change:+.1%}" in warning for warning in run.summary["warnings"])

    assert cli("analyze", run.file, "--per-frame", "--out", tmp_path / "each")[0] == 0
    amounts = tifffile.imread(tmp_path / "each/I_mg_cm2_frames.tif")
    assert amounts.shape == (36, 12, 256)
    assert np.nanmean(amounts[..., 1:], axis=1).max(axis=1) == pytest.approx(12.2, abs=2)


def test_a_scans_exported_projections_are_not_averaged_in_silence(tmp_path, no_report, cli):
    experiment = quick(search={"current_ua": 100}, scan={"projections": 12})
    px3ctl.export(px3ctl.scan(experiment, tmp_path, instrument=small(rows=16)), tmp_path / "t")
    options = []
    for name in ("low", "high"):
        options += [f"--{name}", tmp_path / f"t/{name}_projections.tif"]
        options += [f"--flat-{name}", tmp_path / f"t/{name}_flats.tif"]
    code, out, err = cli("analyze", *options, "--per-frame", "--out", tmp_path / "each")
    assert (code, "the 12 sample frames differ" in err) == (0, True)
    assert "the decomposition: the settings and the instrument are not known" in out
    assert tifffile.imread(tmp_path / "each/KES_frames.tif").shape == (12, 16, 256)
    assert cli("analyze", *options, "--per-frame")[0] == 2


def test_a_sample_too_wide_is_told_of_before_the_beam_and_its_scan_says_what_to_do(tmp_path):
    limb = pair(slab(15, I=0.025, H2O=1), slab(15, H2O=1), voltage_kv=80)
    limb = limb.replace(geometry={"source_object_mm": 40}, scan={"projections": 4})
    briefings = []
    with pytest.raises(px3ctl.Cancelled):
        px3ctl.run(limb, tmp_path, confirm=briefings.append)
    assert "must stand 40 mm from the source" in briefings[0]
    assert "does not fit the field of view of 9.03 mm" in briefings[0]
    with pytest.raises(px3ctl.InputError, match=r"describe one cylinder with sample\.matrix"):
        px3ctl.scan(limb, tmp_path, instrument=small())
