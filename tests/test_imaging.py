from dataclasses import replace

import numpy as np
import pytest

import px3ctl
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.cnr.predict import predict_cnr
from px3ctl.planning.model import build_model
from px3ctl.processing.averaging import average
from px3ctl.processing.bad_pixels import Flag
from px3ctl.radiography.cnr import Pixels, measure_cnr
from px3ctl.radiography.objects_in_air import find_objects_in_air
from px3ctl.radiography.profile import Profile
from px3ctl.radiography.scope import Scope
from support import EXAMPLES, analyzed, pair, phantom, quick, slab, small, take

TWO = {"a": "0:20,0:10", "b": "0:20,30:40"}


def corrupted(frames, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(
        rng.random(frames.shape) < 0.004, rng.integers(32767, size=frames.shape, dtype=np.uint16), frames
    )


@pytest.fixture(scope="module")
def stacks():
    return take(phantom(), small(rows=402))[:2]


def test_images_and_cnr_follow_their_definitions():
    rng = np.random.default_rng(0)
    flats = rng.poisson(1000, (4, 2, 20, 40)).astype(np.uint16)
    frames = rng.poisson(
        np.array([500, 700])[:, None, None] + 100 * (np.arange(40) < 20), (2, 2, 20, 40)
    ).astype(np.uint16)
    flats[:3, :, 3, 3], frames[:, 0, 5, 5] = 0, 0
    result = px3ctl.analyze_frames(flats, frames, regions=TWO, reject_counter_errors=False)
    flat, sample = flats.mean(axis=0), frames.mean(axis=0)
    flat[:, 3, 3] = np.nan
    absorption = sample.sum(axis=0) / flat.sum(axis=0)
    sample[0, 5, 5] = np.nan
    for name, image in {
        "ABS": absorption,
        "KES": np.log(sample[1] / flat[1]) - np.log(sample[0] / flat[0]),
    }.items():
        np.testing.assert_allclose(result.images[name], image, atol=1e-6)
        x, y = image[:, :10], image[:, 30:]
        expected = abs(np.nanmean(x) - np.nanmean(y)) / ((np.nanstd(x, ddof=1) + np.nanstd(y, ddof=1)) / 2)
        assert result.cnr[name].value == pytest.approx(expected, rel=1e-5)
    assert (result.mask[3, 3], result.mask[5, 5]) == (Flag.DEAD, Flag.NO_COUNTS)


def test_the_uncertainty_is_the_scatter_of_repeats():
    rng = np.random.default_rng(0)
    results = [
        measure_cnr(
            {"low": 1.0},
            *(Pixels({"low": mean + rng.gamma(4, scale, 500)}) for mean, scale in ((8, 1), (0, 2))),
        )
        for _ in range(600)
    ]
    assert np.std([r.value for r in results]) == pytest.approx(
        np.mean([r.uncertainty for r in results]), rel=0.1
    )


@pytest.mark.parametrize("frames", [1, 2])
@pytest.mark.parametrize("flats", [1, 2, 50])
def test_rejection_brings_the_cnr_back(stacks, flats, frames):
    clean = stacks[0][:flats], stacks[1][:frames]
    good = px3ctl.analyze_frames(*clean, experiment=phantom())
    faulty = [corrupted(stack, seed) for seed, stack in enumerate(clean)]
    untouched = [stack.copy() for stack in faulty]
    bad = px3ctl.analyze_frames(*faulty, experiment=phantom())
    for name in ("KES", "ABS"):
        assert good.cnr[name].value == pytest.approx(good.cnr_without_rejection[name].value, rel=0.01)
        assert bad.cnr[name].value >= 0.97 * good.cnr_without_rejection[name].value
        assert bad.cnr_without_rejection[name].value < 0.4 * bad.cnr[name].value
    assert bad.rejected_share == pytest.approx(0.004, rel=0.1)
    assert all(map(np.array_equal, faulty, untouched))


@pytest.mark.parametrize("frames", [1, 2, 3, 7])
def test_rejection_keeps_good_pixels_edges_and_thin_lines(frames):
    mean = np.full((2, 60, 60), 9000.0)
    mean[:, 20:40, 10:30], mean[:, 25, :10], mean[:, :, 45] = 300, 300, 1000
    clean = np.random.default_rng(0).poisson(mean, (frames, *mean.shape)).astype(np.uint16)
    faulty = clean.copy()
    faulty[0, 0, 30, 20], faulty[0, 1, 5, 5], faulty[0, 1, 5, 6], faulty[0, 0, 59, 59] = (
        5000,
        20,
        30000,
        12000,
    )
    result = average(faulty, flat=np.full(mean.shape, 10_000, np.float32))
    assert np.array_equal(result.accepted < frames, faulty[0] != clean[0])
    kept = result.accepted == frames
    np.testing.assert_allclose(result.mean[kept], clean.mean(axis=0)[kept], rtol=1e-6)
    np.testing.assert_allclose(result.raw_mean, faulty.mean(axis=0), rtol=1e-6)


def test_drift_is_not_taken_for_counter_errors():
    rng = np.random.default_rng(0)
    frames = [rng.poisson(20_000 * (1 - 0.005 * index), (2, 40, 60)).astype(np.uint16) for index in range(40)]
    assert average(frames).rejected_share == 0


def test_skewed_noise_is_left_alone_and_said_so():
    result = analyzed(quick(search={"exposure_s": 50}), small(excess_noise=True))
    assert result.rejected_share is None
    assert any("not rejected" in warning for warning in result.warnings)


def test_hot_unstable_and_seam_pixels_are_masked():
    instrument = {
        "detector": {"rows": 40},
        "simulator": {"hot_pixel_share": 0.002, "unstable_pixel_share": 0.002},
    }
    with px3ctl.connect(instrument) as session:
        pixels = session.instrument.detector.scene.pixels
    result = analyzed(phantom(), instrument)
    assert (result.mask[pixels.hot] > 0).all()
    assert (result.mask[pixels.unstable] > 0).all()
    assert (
        np.count_nonzero(result.mask & (Flag.UNSTABLE | Flag.HOT_OR_WEAK))
        <= pixels.hot[0].size + pixels.unstable[0].size
    )
    assert (result.mask[:, 511:515] & Flag.SEAM).all()
    assert np.isfinite(result.images["KES"][:, 511:515]).mean() > 0.9
    assert np.diff(result.regions["barium"].columns) == 14


def test_regions_are_found_in_the_image_whatever_the_order(stacks):
    plan, config = px3ctl.optimize(phantom()).best, small(rows=402)
    mirrored = [np.ascontiguousarray(stack[..., ::-1]) for stack in stacks]
    for frames, centres in ((stacks, [63, 128, 193]), (mirrored, [193, 128, 63])):
        regions = px3ctl.analyze_frames(
            *frames, experiment=phantom(), instrument=config, settings=plan
        ).regions
        assert [np.mean(regions[name].columns) for name in ("iodine", "barium", "water")] == pytest.approx(
            centres, abs=2
        )
        assert regions["water"].rows == (21, 381)


@pytest.mark.parametrize(
    ("centres", "fillings"), [((200, 381, 562), (0.5, 0.4, 0.3)), ((200, 450, 700), (0.5, 0.0, 0.3))]
)
def test_touching_and_empty_tubes_are_found(centres, fillings):
    def chord(centre, radius):
        return np.sqrt(np.maximum(radius**2 - (np.arange(900) - centre) ** 2, 0)) / 90

    absorbance = sum(
        f * chord(c, 88) + 0.2 * (chord(c, 90) - chord(c, 88)) for c, f in zip(centres, fillings, strict=True)
    )
    rng = np.random.default_rng(0)
    flat, sample = (
        rng.poisson(300 * np.exp(-absorbance * side), (2, 400, 900)).astype(np.float32) for side in (0, 1)
    )
    profile = Profile.of(flat, sample, np.ones((400, 900), bool))
    regions = find_objects_in_air(profile, Scope(("a", "b"), list("abc"), {})).regions
    assert [np.mean(region.columns) for region in regions.values()] == pytest.approx(centres, abs=4)


@pytest.mark.parametrize("seed", range(3))
def test_faint_objects_and_air_get_regions(seed):
    materials = {"water": slab(H2O=1), "iodine": slab(KI=0.3), "air": {"thickness_mm": 1, "material": "air"}}
    experiment = quick(
        sample={"materials": materials, "contrast": ["iodine", "air"], "container": None},
        search={"current_ua": 200},
    )
    plan = replace(px3ctl.optimize(experiment).best, low_kev=33, high_kev=38, flat_frames=20)
    result = analyzed(experiment, small(rows=100), plan=plan, seed=seed)
    assert np.mean(result.regions["water"].columns) == pytest.approx(64, abs=8)
    assert np.nanmean(result.images["ABS"][result.regions["air"].index]) == pytest.approx(1, abs=0.005)


def test_an_empty_beam_gives_images_but_no_cnr(stacks):
    result = px3ctl.analyze_frames(stacks[0][:40], stacks[0][40:], experiment=phantom())
    assert np.isnan(result.cnr["KES"].value)
    assert "there is no CNR" in result.warnings[0]
    assert np.nanmean(result.images["ABS"]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("x", "y", "search"),
    [
        (slab(Gd=0.1, H2O=0.95), slab(H2O=1), {"voltage_kv": 80, "current_ua": 60}),
        (slab(CeO2=0.3, H2O=0.95), slab(BaO=0.3, H2O=0.95), {"voltage_kv": 50, "count_mode": "Normal"}),
        (slab(Ag=0.1, H2O=0.95), slab(bone=1.85), {"voltage_kv": 50, "current_ua": 14, "count_mode": "NPI"}),
        (slab(8, Au=0.2, H2O=1), slab(8, H2O=1), {"voltage_kv": 100, "current_ua": 50, "modalities": "KES"}),
        (slab(Al=2.7), slab(pmma=1.19), {"voltage_kv": 50, "current_ua": 10}),
    ],
)
def test_predicted_cnr_is_measured_for_any_pair_and_modality(x, y, search):
    experiment = pair(x, y, **search).replace(acquisition={"flat_frames": 3})
    config = px3ctl.load_instrument({"detector": {"rows": 200}, "simulator": {}})
    plan = px3ctl.optimize(experiment).best
    flats, frames, actual = take(experiment, config, plan)
    measured = px3ctl.analyze_frames(
        flats,
        frames,
        experiment=experiment.replace(analysis={"decompose": False}),
        instrument=config,
        settings=actual,
    ).cnr
    predicted = predict_cnr(
        build_model(experiment, config), Cases.nominal(experiment), replace(plan, **vars(actual))
    )
    for name, cnr in measured.items():
        assert cnr.value == pytest.approx(predicted[name], rel=0.05, abs=3 * cnr.uncertainty)
    assert measured["WEIGHTED"].value >= 0.99 * max(measured["KES"].value, measured["ABS"].value)


def test_decomposition_and_cnr_survive_the_faulty_instrument():
    result = analyzed(phantom(acquisition={"flat_frames": 20}), EXAMPLES / "unkind.toml")
    for name, other, density in (("iodine", "barium", 0.122), ("barium", "iodine", 0.136)):
        assert result.density_g_cm2[name][name].value == pytest.approx(density, rel=0.05)
        assert abs(result.density_g_cm2[name][other].value) < 0.05 * density
        assert abs(np.nanmean(result.density_maps[name][:, 20:120])) < 0.002
    assert result.cnr["KES"].value > 0.9 * px3ctl.optimize(phantom()).best.cnr


def test_decomposition_allows_for_beam_hardening():
    experiment = pair(
        slab(4, I=0.3, H2O=1), slab(4, Gd=0.5, H2O=1), voltage_kv=80, modalities="KES", current_ua=100
    )
    result = analyzed(experiment.replace(acquisition={"flat_frames": 5}), small(rows=100))
    assert [result.density_g_cm2[name][name].value for name in "xy"] == pytest.approx([0.52, 0.6], rel=0.02)
