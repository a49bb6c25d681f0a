"""A sample that changes is not a defective detector."""

import numpy as np
import pytest

import px3ctl

ROWS, COLUMNS = np.mgrid[:60, :96]
REGIONS = {"wet": "22:28,42:54", "dry": "55:59,42:54"}
GAIN = 1 + 0.08 * np.random.default_rng(1).standard_normal((2, 60, 96))
OPEN_BEAM = np.array([3000, 6000.0])[:, None, None] * GAIN
IODINE = np.array([0.1, 0.5])[:, None, None]


def frames(absorbances, seed=0):
    return np.random.default_rng(seed).poisson(OPEN_BEAM * np.exp(-np.array(absorbances))).astype(np.uint16)


FLATS = frames(np.zeros((20, 1, 1, 1)), seed=5)


def front(row):
    return IODINE * ((row > ROWS) & (abs(COLUMNS - 48) < 10))


@pytest.mark.parametrize("reject", [True, False])
def test_a_moving_front_is_averaged_whole_with_a_warning_and_given_frame_by_frame(reject):
    series = frames([front(6 * step) for step in range(10)])
    series[7, 1, 25, 48] = 30_000
    result = px3ctl.analyze_frames(
        FLATS, series, regions=REGIONS, reject_counter_errors=reject, per_frame=True
    )
    assert not result.mask.any()
    assert "the 10 sample frames differ" in result.warnings[0]
    mean = np.exp(-IODINE * np.array([0, 1])[:, None, None, None]).mean(axis=0).ravel()
    assert np.median(result.images["KES"][24:30, 42:54]) == pytest.approx(
        np.log(mean[1] / mean[0]), abs=0.005
    )
    assert (result.images["HIGH"][25, 48] < 1) == reject
    wet = [np.nanmedian(frame.images["KES"][24:30, 42:54]) for frame in result.frames]
    assert wet == pytest.approx([0] * 5 + [-0.4] * 5, abs=0.015)


def test_two_frames_that_differ_are_both_kept():
    result = px3ctl.analyze_frames(FLATS, frames([front(20), front(24)]), regions=REGIONS)
    assert result.images["HIGH"][20:24, 40:56].mean() == pytest.approx((1 + np.exp(-0.5)) / 2, abs=0.01)
    assert "frames differ" in result.warnings[0]


@pytest.mark.parametrize("count", [1, 2, 3, 12])
def test_a_steady_sample_draws_no_warning(count):
    assert px3ctl.analyze_frames(FLATS, frames([front(30)] * count), regions=REGIONS).warnings == ()


def test_specks_that_a_single_frame_cannot_keep_are_told_of():
    specks = IODINE * ((ROWS % 8 == 4) & (COLUMNS % 12 == 6))
    single, double = (
        px3ctl.analyze_frames(FLATS, frames([specks] * count), regions=REGIONS) for count in (1, 2)
    )
    assert "56 pixels stand out" in " ".join(single.warnings)
    assert np.isfinite(double.images["KES"]).all()
