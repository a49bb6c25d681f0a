"""Outliers in one, two and many frames."""

import numpy as np
import pytest

from px3ctl.processing.averaging import average, changed_share
from px3ctl.processing.outliers import SIGMAS, outliers_in_frame, outliers_in_pair, stabilised


def scene(seed):
    """With edges, dead pixels, and errors side by side and in both frames."""
    rng = np.random.default_rng(seed)
    shape = (2, rng.integers(3, 50), rng.integers(3, 70))
    flat = rng.choice([2, 100, 15000]) * rng.lognormal(0, 0.1, shape) * (rng.random(shape) > 0.02)
    transmission = np.where(np.arange(shape[1])[:, None] > 9, 0.4, 1)
    frames = rng.poisson(flat * transmission, (2, *shape))
    bad = rng.random(frames.shape) < 0.02
    bad[1] |= bad[0] & (rng.random(shape) < 0.3)
    bad[:, :, 1:] |= bad[:, :, :-1] & (rng.random(bad[:, :, 1:].shape) < 0.3)
    frames = np.where(bad, rng.integers(0, 32767, frames.shape), frames).astype(np.uint16)
    return frames, np.where(rng.random(shape) < 0.01, np.nan, flat).astype(np.float32)


def everywhere(frames, flat, spread):
    root = np.sqrt(np.nan_to_num(flat))
    counts = stabilised(frames)
    levels = counts * np.divide(1, root, out=np.full_like(root, np.nan), where=root > 0)
    padded = np.pad(levels, [(0, 0), (0, 0), (1, 1), (1, 1)], mode="reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), axis=(2, 3))
    around = np.delete(windows.reshape(*levels.shape, 9), 4, axis=-1)
    errors = np.abs(levels - np.nanquantile(np.concatenate(around, axis=-1), 0.5, axis=-1, method="higher"))
    disputed = np.abs(counts[0] - counts[1]) > SIGMAS * np.sqrt(2) * 0.9 * spread
    for index, worse in enumerate((errors[0] > errors[1], ~(errors[0] > errors[1]))):
        worse.put(outliers_in_frame(frames[index], flat), True)
        impossible = (counts[index] > 2 * (np.float32(1.5**0.5) * root + SIGMAS)) & (root > 0)
        yield np.flatnonzero(disputed & worse | impossible)


@pytest.mark.parametrize("seed", range(20))
def test_looking_only_at_suspects_finds_the_same_errors(seed):
    frames, flat = scene(seed)
    spread = np.array([1, 1.3], np.float32)[:, None, None]
    found = outliers_in_pair(frames[0], frames[1], flat, spread)
    assert [errors.tolist() for errors in found] == [
        errors.tolist() for errors in everywhere(frames, flat, spread)
    ]


def test_two_frames_average_to_their_accepted_counts():
    frames = np.random.default_rng(0).poisson(400, (2, 2, 30, 30)).astype(np.uint16)
    frames[0, 0, 5, 5] = frames[1, 1, 9, 9] = 9000
    frames[:, 0, 20, 20] = 7000, 30000
    kept = np.ma.masked_greater(frames, 1000)
    result = average(frames, True, np.full((2, 30, 30), 400, np.float32))
    assert np.array_equal(result.mean, kept.mean(axis=0).filled(np.nan), equal_nan=True)
    assert np.array_equal(result.raw_mean, frames.mean(axis=0))
    assert np.array_equal(result.accepted, kept.count(axis=0))
    assert np.array_equal(result.variance, kept.var(axis=0, ddof=1).filled(np.nan), equal_nan=True)


def noisy(frames, level=10_000, spread=1, shape=(2, 40, 60)):
    noise = np.random.default_rng(0).normal(size=(frames, *shape))
    return (level + spread * np.sqrt(level) * noise).round().astype(np.uint16)


@pytest.mark.parametrize("spread", [1, 2])
@pytest.mark.parametrize("has_gains", [False, True])
def test_one_frame_loses_only_counts_far_beyond_its_own_noise(spread, has_gains):
    level = 10_000 * (
        np.random.default_rng(1).uniform(0.5, 2, (2, 40, 60)) if has_gains else np.ones((2, 40, 60))
    )
    level[0] /= 10
    (frame,) = noisy(1, level, np.array([1, spread])[:, None, None])
    far = [(1, 0, 0), (1, 10, 10), (1, 20, 59), (1, 39, 30)]
    for sigmas, places in ((7.5, far[:2]), (-7.5, far[2:]), (4.2, [(1, 30, 20)]), (-4.2, [(1, 5, 40)])):
        for place in places:
            frame[place] = level[place] + sigmas * spread * np.sqrt(level[place])
    found = outliers_in_frame(frame, level.astype(np.float32) if has_gains else None)
    assert list(zip(*np.unravel_index(found, frame.shape), strict=True)) == far


def test_a_frame_of_two_rows_has_too_few_neighbours_to_judge():
    for rows, count in ((2, 0), (3, 1)):
        (frame,) = noisy(1, shape=(2, rows, 60))
        frame[0, 1, 9] = 30_000
        assert outliers_in_frame(frame, None).size == count


@pytest.mark.parametrize("spread", [1, 2])
def test_many_frames_are_held_against_the_median_of_the_first_five(spread):
    frames = noisy(7, spread=spread)
    frames[:, 0, 5, 5:8] = 10_000
    frames[:2, 0, 5, 5] = 30_000
    frames[6, 0, 5, 6:8] = 10_000 + 100 * spread * np.array([-7, 5])
    result = average(frames)
    assert result.accepted[0, 5, 5:8].tolist() == [5, 6, 7]
    assert result.mean[0, 5, 5:7].tolist() == [10_000, 10_000]


def test_a_source_that_dims_between_frames_is_followed():
    frames = np.concatenate([noisy(5), noisy(1, 8000), noisy(1, 12_000)])
    frames[5, :, ::4, ::9] = 32_000
    assert np.array_equal(average(frames).accepted == 6, frames[5] == 32_000)


@pytest.mark.parametrize("frames", [2, 6])
def test_what_changes_with_three_neighbours_is_the_sample(frames):
    stack = noisy(frames)
    stack[-1, :, 10:12, 10:12] //= 2
    stack[-1, 1, 20, 20:23] //= 2
    stack[-1, 0, 30:33, 30:33] -= 600
    stack[-1, 0, 31, 31] = 100
    flat = np.full(stack.shape[1:], 10_000, np.float32)
    rejected = np.argwhere(average(stack, flat=flat).accepted < frames).tolist()
    assert rejected == [[0, 31, 31], [1, 20, 20], [1, 20, 21], [1, 20, 22]]
    assert (average(stack).accepted[:, 10:12, 10:12] < frames).all()


def test_counts_that_were_averaged_or_are_far_from_poisson_are_kept():
    frames = noisy(3)
    frames[0, 0, 5, 5] = 30_000
    assert average(frames.astype(np.float32)).rejected_share == 0
    assert average(frames, reject=False).rejected_share == 0
    assert [average(noisy(3, spread=spread)).screened for spread in (2.5, 3.5)] == [True, False]


def test_the_share_of_the_image_that_changed():
    flats = average(noisy(5, shape=(2, 64, 64)))
    frames = noisy(4, 5000, shape=(2, 64, 64))
    assert changed_share(flats, average(frames, flat=flats.mean)) == 0
    frames[2:, :, :16, :16] += 400
    assert changed_share(flats, average(frames, flat=flats.mean)) == 1 / 16
