import numpy as np
import pytest

import px3ctl
from px3ctl.processing.averaging import average
from px3ctl.processing.bad_pixels import Flag, brightest_level, filled, find_defects, known_defects, unstable


def flats(count, level=1000.0, seed=0):
    return (
        np.random.default_rng(seed)
        .poisson(level * np.ones((2, 40, 60)), (count, 2, 40, 60))
        .astype(np.uint16)
    )


def flagged(mask):
    return {(row, column): Flag(int(mask[row, column])) for row, column in np.argwhere(mask).tolist()}


def test_hot_weak_and_dead_pixels_stand_out_from_a_sloping_beam():
    level = 300 * np.linspace(1, 3, 40)[:, None] * np.linspace(1, 3, 60)
    level[10, [10, 20, 30, 40, 50]] *= [2.3, 1.8, 0.56, 0.42, 0]
    assert flagged(find_defects(average(flats(5, level)))) == {
        (10, 10): Flag.HOT_OR_WEAK,
        (10, 40): Flag.HOT_OR_WEAK,
        (10, 50): Flag.DEAD,
    }


def test_noise_alone_makes_no_bad_pixel_however_few_the_counts():
    assert not find_defects(average(flats(3, 8.0))).any()
    assert not find_defects(average(flats(5, 1.0))).any()


def test_a_pixel_is_dead_if_most_of_its_frames_are_empty():
    frames = flats(5)
    frames[:3, 0, 1, 1] = 0
    frames[:2, 0, 2, 2] = 0
    assert np.argwhere(average(frames).median_is_zero).tolist() == [[0, 1, 1]]


@pytest.mark.parametrize(
    ("frames", "errors", "is_unstable"), [(2, 1, False), (4, 1, False), (12, 3, False), (12, 4, True)]
)
def test_a_pixel_that_loses_many_counts_to_rejection_is_unstable(frames, errors, is_unstable):
    stack = flats(frames)
    stack[frames - errors :, 0, 7, 7] = 20_000
    assert np.argwhere(unstable(average(stack))).tolist() == [[7, 7]] * is_unstable


@pytest.mark.parametrize(("sigmas", "is_unstable"), [(1.7, False), (2.3, True)])
def test_a_pixel_that_scatters_far_more_than_the_rest_is_unstable(sigmas, is_unstable):
    stack = flats(20, 10_000.0)
    stack[:, 1, 7, 7] = 10_000 + np.tile([100, -100], 10) * sigmas
    assert np.argwhere(unstable(average(stack))).tolist() == [[7, 7]] * is_unstable


def test_the_seam_and_pixels_that_would_wrap_are_known_beforehand():
    config = px3ctl.load_instrument(
        {"detector": {"rows": 40, "columns": 60, "module_columns": 30}, "simulator": {}}
    )
    (test,) = flats(1)
    test[1, 3, [3, 4]] = 2000, 1900  # a sixteenth of the counter depth is 2048
    mask = known_defects(test.shape, config, (test, 1 / 16))
    assert (mask[:, config.detector.seam_columns] == Flag.SEAM).all()
    assert np.argwhere(mask & Flag.OVERFLOW).tolist() == [[3, 3]]
    assert not (known_defects(test.shape, config, (test, 1 / 100)) & Flag.OVERFLOW).any()
    assert not known_defects((2, 5, 5), config).any()


def test_the_brightest_area_is_found_among_counter_errors():
    level = np.full((2, 40, 60), 100.0)
    level[1, :, 30:] = 200
    (frame,) = flats(1, level)
    frame[0, ::7, ::11] = 30_000
    assert brightest_level(frame, 0.1) == pytest.approx(2000, rel=0.04)
    assert brightest_level(flats(1, 0.5)[0], 1) == pytest.approx(0.5, rel=0.06)


def test_gaps_are_filled_from_their_own_row():
    nan = np.nan
    image = np.array([[[nan, 2, nan, nan, 5, nan], [nan] * 6, [4, 4, 4, 4, 4, 7]]], np.float32)
    assert filled(image)[0].tolist() == [[2, 2, 3, 4, 5, 5], [3, 3, 3.5, 4, 4.5, 6], [4, 4, 4, 4, 4, 7]]
    image = np.array(
        [[1, nan, 3, nan, 7, nan], [nan, 9, 9, 9, 9, 2], [nan, 4, 4, 4, 4, nan], [8] * 6], np.float32
    )
    assert filled(image)[:3].tolist() == [[1, 2, 3, 5, 7, 7], [9, 9, 9, 9, 9, 2], [4] * 6]
