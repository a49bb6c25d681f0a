"""Outliers in two frames, against the same rules applied to every pixel."""

import numpy as np
import pytest

from px3ctl.processing.averaging import average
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
