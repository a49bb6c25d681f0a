"""The chain from frames to transmissions, link by link, on arrays."""

import numpy as np
import pytest

from px3ctl.processing.averaging import average
from px3ctl.processing.bad_pixels import Flag
from px3ctl.processing.chain import Chain
from px3ctl.processing.dead_time import DeadTimeCorrection
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.local_means import local_level, unbiased_log
from px3ctl.processing.open_beam import DriftCues, drift_warnings

SHAPE = 2, 40, 200
LEVELS = np.array([4000.0, 2000.0])[:, None, None]
CUES = DriftCues(matter_hardening=0.5)


def flat_field(levels=LEVELS, frames=1e9, mask=None):
    mask = np.zeros(SHAPE[1:], np.uint8) if mask is None else mask
    return FlatField.masked(np.broadcast_to(levels, SHAPE).astype(np.float32), mask, frames, True)


def cylinder(absorbance=0.5, radius=60, centre=99.5):
    chord = np.sqrt(np.maximum(1 - ((np.arange(SHAPE[2]) - centre) / radius) ** 2, 0))
    return np.exp(-absorbance * np.array([1.25, 0.75])[:, None, None] * chord) * np.ones(SHAPE)


def counts(transmission, levels=LEVELS, seed=0):
    return np.random.default_rng(seed).poisson(levels * transmission).astype(np.float32)


def test_a_flat_field_blanks_bad_pixels_and_knows_its_level():
    frames = np.random.default_rng(0).poisson(LEVELS * np.ones(SHAPE), (6, *SHAPE)).astype(np.uint16)
    frames[..., :25, 7] = 0
    frames[..., :15, 9] = 0
    known = np.zeros(SHAPE[1:], np.uint8)
    known[:, 100] = Flag.SEAM
    flat = FlatField.of(average(frames), known)
    assert np.array_equal(np.isnan(flat.mean), frames[0] == 0)
    assert np.flatnonzero(~flat.good_columns).tolist() == [7, 100]
    assert flat.level == pytest.approx(LEVELS.ravel(), rel=1e-3)
    assert (flat.frames, flat.screened) == (6, True)


def test_flats_are_interpolated_and_are_quietest_halfway():
    before = flat_field(frames=10)
    after = FlatField.masked(2 * before.mean, before.mask, 40, False)
    between = before.towards(after, 0.25)
    assert between.level == pytest.approx([5000, 2500])
    assert between.frames == pytest.approx(1 / (0.75**2 / 10 + 0.25**2 / 40))
    assert not between.screened
    assert before.towards(after, 0) is before


def test_a_noisy_flat_biases_neither_the_transmission_nor_its_logarithm():
    rng = np.random.default_rng(0)
    shape = 2, 400, 500
    mean = (rng.poisson(2 * 30, shape) / 2).astype(np.float32)
    flat = FlatField.masked(mean, np.zeros(shape[1:], np.uint8), 2, True)
    view = Chain().from_mean((rng.poisson(8 * 15, shape) / 8).astype(np.float32), 8, flat)
    assert view.counted.mean() == pytest.approx(0.5, rel=1.5e-3)
    assert view.logs(view.counted).mean() == pytest.approx(np.log(0.5), abs=1.5e-3)


@pytest.mark.parametrize("mean", [0.1, 0.5, 3, 20, 60, 1000])
def test_logarithms_are_unbiased_down_to_a_tenth_of_a_count(mean):
    image = np.random.default_rng(1).poisson(mean, (500, 600)).astype(np.float32)
    logs = unbiased_log(image / np.float32(4 * mean), 4 * mean)
    assert logs.mean() - np.log(image.mean() / mean) == pytest.approx(np.log(0.25), abs=1.2e-3)
    assert logs.std() == pytest.approx(mean**-0.5, rel=0.04)


def test_a_local_level_widens_with_darkness_but_stops_at_an_edge():
    true = np.ones((60, 120), np.float32)
    true[:, 40:80] = 0.1
    true[:, 80:] = 0.01
    level, pixels = local_level(true, 4000, 2000)
    assert [pixels[30, column] for column in (20, 60, 100)] == [1, 9, 81]
    assert level[30, [39, 40, 79, 80]] == pytest.approx([1, 0.1, 0.1, 0.01])
    assert local_level(true, 2000, 19)[1] == 1
    assert local_level(true, 0.5, 1000)[1].min() == 729


def test_outliers_and_bad_pixels_are_filled_in_from_their_row():
    mask = np.zeros(SHAPE[1:], np.uint8)
    mask[:, 70:72] = Flag.DEAD
    frame = counts(cylinder()).astype(np.uint16)
    frame[:, :, 70:72] = 0
    frame[0, 5, 100] = 30_000
    frame[1, 9, 72] = 100
    assert Chain().from_frames([frame], flat_field(mask=mask)).counted == pytest.approx(cylinder(), abs=0.11)


def test_binning_keeps_the_transmission_and_multiplies_the_counts():
    view = Chain(cues=CUES).from_mean(counts(0.9 * cylinder()), 3, flat_field(frames=50), 4)
    assert view.counted == pytest.approx(cylinder().reshape(2, 10, 4, 50, 4).mean(axis=(2, 4)), abs=0.025)
    assert view.frame_counts == pytest.approx([3600, 1800], rel=2e-3)
    assert view.open_counts == pytest.approx(3 * 16 * view.frame_counts)
    assert view.flat_counts == pytest.approx([4000 * 50 * 16, 2000 * 50 * 16])
    assert view.total == pytest.approx((2 * view.counted[0] + view.counted[1]) / 3, rel=1e-3)


@pytest.mark.parametrize("drift", [-0.12, -0.03, 0.004, 0.1])
def test_drift_is_measured_beside_the_sample_and_divided_out(drift):
    view = Chain(cues=CUES).from_mean(counts((1 + drift) * cylinder()), 1, flat_field())
    assert view.open_beam.drift == pytest.approx(drift, abs=1e-3)
    assert not view.open_beam.columns[40:160].any()
    assert view.open_beam.columns.sum() > 55
    assert (view.counted / cylinder()).mean() == pytest.approx(1, abs=1e-3)
    assert bool(drift_warnings(view.open_beam.drift)) is (abs(drift) > 0.02)


def test_a_holder_across_some_rows_is_no_drift():
    true = cylinder()
    true[:, -2:] = 0.01
    view = Chain(cues=CUES).from_mean(counts(0.97 * true), 1, flat_field())
    assert view.open_beam.drift == pytest.approx(-0.03, abs=1e-3)


@pytest.mark.parametrize("described", [250, 150])
def test_the_rim_of_a_sample_wider_than_the_field_is_no_open_beam(described):
    wide = cylinder(0.2, radius=120).mean(axis=0) * np.ones(SHAPE)
    view = Chain(cues=DriftCues(sample_columns=described)).from_mean(counts(wide), 1, flat_field())
    assert view.open_beam.drift is None


def test_beside_a_sample_of_known_width_more_drift_is_believed():
    chain = Chain(cues=DriftCues(sample_columns=120))
    drifts = [
        chain.from_mean(counts(left * cylinder()), 1, flat_field()).open_beam.drift for left in (0.7, 0.5)
    ]
    assert drifts == [pytest.approx(-0.3, abs=1e-3), None]


def test_a_flat_that_was_averaged_elsewhere_is_taken_as_it_is():
    flat = FlatField.of(average([np.full(SHAPE, 30.25, np.float32)]), np.zeros(SHAPE[1:], np.uint8))
    assert flat.divide(np.full(SHAPE, 30.25, np.float32)) == pytest.approx(1)


def test_a_steady_beam_is_left_alone():
    sample = counts(cylinder())
    view = Chain(cues=CUES).from_mean(sample, 1, flat_field())
    assert view.open_beam.drift == pytest.approx(0, abs=1e-3)
    assert view.counted == pytest.approx(sample / LEVELS, rel=1e-6)


@pytest.mark.parametrize(
    ("absorbance", "cues", "is_drift"),
    [
        ([0.05, 0.03], CUES, False),
        ([0.05, 0.03], DriftCues(), False),
        ([0.03, 0.05], DriftCues(), True),
        ([0.03, 0.05], CUES, False),
        ([0.2, 0.2], CUES, False),
        ([0.04, 0.04], CUES, True),
        ([0.036, 0.044], DriftCues(drift_hardening=-0.2, matter_hardening=0.5), True),
        ([0.04, 0.04], DriftCues(drift_hardening=-0.2, matter_hardening=0.5), True),
        ([0.04, 0.04], DriftCues(drift_hardening=-0.2, matter_hardening=0.1), False),
        ([0.04, 0.04], DriftCues(matter_hardening=0.5, surroundings=(0, 0.045)), False),
        ([0.04, 0.04], DriftCues(matter_hardening=0.5, surroundings=(0, 0.07)), True),
        ([0.04, 0.04], DriftCues(matter_hardening=0.5, surroundings=(0.04,), sample_columns=120), True),
        ([0.05, 0.03], DriftCues(matter_hardening=0.5, sample_columns=120), False),
    ],
)
def test_matter_that_fills_the_field_is_told_from_drift(absorbance, cues, is_drift):
    film = np.exp(-np.array(absorbance))[:, None, None]
    view = Chain(cues=cues).from_mean(counts(film * cylinder()), 1, flat_field())
    assert (view.open_beam.drift is not None) is is_drift
    assert view.counted[..., :30].mean(axis=(1, 2)) == pytest.approx(
        [1, 1] if is_drift else film.ravel(), abs=3e-3
    )


def test_a_faint_sample_is_not_taken_for_the_open_beam():
    levels = LEVELS / 100
    cues = DriftCues(matter_hardening=0.5, sample_columns=120)
    sample = counts(0.9 * cylinder(0.03, centre=70), levels)
    view = Chain(cues=cues).from_mean(sample, 1, flat_field(levels))
    assert not view.open_beam.columns[20:120].any()
    assert view.open_beam.drift == pytest.approx(-0.1, abs=0.006)
    unknown = Chain().from_mean(counts(cylinder(0.03), levels), 1, flat_field(levels))
    assert unknown.open_beam.change.tolist() == [1, 1]


def test_covered_columns_and_dead_detectors_show_no_open_beam():
    covered = np.ones(SHAPE[2], bool)
    assert Chain().from_mean(counts(0.95), 1, flat_field(), covered=covered).open_beam.drift is None
    dead = flat_field(mask=np.full(SHAPE[1:], Flag.DEAD, np.uint8))
    assert Chain().from_mean(counts(0.95), 1, dead).open_beam.drift is None
    dark = Chain().from_mean(counts(0.0), 1, flat_field())
    assert (dark.open_beam.drift, dark.counted.max()) == (None, 0)


def test_light_matter_that_dead_time_hides_is_no_open_beam():
    coefficients = np.zeros((2, 9))
    coefficients[:, 1] = -1  # of the high bin's transmission less the low one's
    true = np.ones(SHAPE)
    true[..., 50:150] = np.array([0.99, 1.02])[:, None, None]
    view = Chain(DeadTimeCorrection(2 / 3, coefficients, np.ones(2), 0.0)).from_mean(
        counts(true), 1, flat_field()
    )
    assert not view.open_beam.columns[50:150].any()


@pytest.mark.parametrize("covered", [None, np.abs(np.arange(200) - 99.5) < 70])
def test_slight_drift_is_taken_out_where_the_samples_place_is_known(covered):
    levels = LEVELS / 10
    cues = DriftCues(sample_columns=120 if covered is None else None)
    view = Chain(cues=cues).from_mean(
        counts(1.0065 * cylinder(), levels), 1, flat_field(levels), covered=covered
    )
    assert view.open_beam.change == pytest.approx([1.0065] * 2, abs=2.5e-3)


@pytest.mark.parametrize(("absorbance", "is_drift"), [([0.0046, 0.0034], True), ([0.024, 0.016], False)])
def test_a_slight_loss_is_drift_unless_that_is_ruled_out(absorbance, is_drift):
    levels = LEVELS / (1 if is_drift else 10)
    film = np.exp(-np.array(absorbance))[:, None, None]
    view = Chain(cues=CUES).from_mean(counts(film * cylinder(radius=85), levels), 1, flat_field(levels))
    assert (view.open_beam.drift is not None) is is_drift


def test_dead_time_is_corrected_from_the_local_level():
    coefficients = np.zeros((2, 9))
    coefficients[:, 0] = 0.1, 0.2  # of the total transmission less 1
    chain = Chain(DeadTimeCorrection(0.5, coefficients, np.ones(2), 0.0))
    levels = LEVELS / 100
    view = chain.from_mean(counts(np.full(SHAPE, 0.5), levels), 1, flat_field(levels))
    assert view.gain.mean(axis=(1, 2)) == pytest.approx([0.95, 0.9], abs=1e-3)
    assert view.gain[1].std() < 0.004
    assert np.array_equal(view.corrected, view.counted * view.gain)
