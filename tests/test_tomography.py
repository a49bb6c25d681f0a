"""Reconstruction on arrays, against exact projections of balls."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from balls import LOPSIDED, inside, project
from px3ctl import InputError
from px3ctl.processing.geometry import Cone, Orbit, binned, centred
from px3ctl.processing.ramp_filter import WINDOWS, noise_gain, ramp_filtered
from px3ctl.reconstruction import centre_of_rotation, fdk
from px3ctl.reconstruction.rings import pixel_errors

CONE = Cone(rows=28, columns=72, voxel_mm=0.08, source_mm=12)
ASKEW = replace(CONE, axis_offset=3.3, axis_tilt_deg=1.0)
TURN = np.arange(120) * 3.0


@pytest.mark.parametrize(
    "angles_deg",
    [TURN, 40 - TURN, TURN[:72] + 100, TURN[:100], np.arange(150) * 4.1, TURN[::-1] + np.sin(TURN)],
    ids=["turn", "backwards", "short", "three hundred", "over a turn", "uneven"],
)
def test_a_sample_without_symmetry_comes_back_in_its_place(angles_deg):
    volume = fdk.Fdk(ASKEW, Orbit(angles_deg)).volume(project(ASKEW, angles_deg))
    grids = np.broadcast_arrays(CONE.u, CONE.u[:, None], CONE.v[:, None, None])
    for ball in LOPSIDED:
        assert volume[inside(CONE, ball)].mean() == pytest.approx(ball[4], rel=0.015)
        near = inside(CONE, ball, margin=-2)
        centre = [np.average(grid[near], weights=volume[near]) for grid in grids]
        assert centre == pytest.approx(ball[:3], abs=0.08)


def test_the_kernel_equals_plain_interpolation():
    cone = replace(CONE, axis_offset=-2.5, source_mm=6)
    angles = np.radians(np.arange(70) * 360 / 70)
    views = np.random.default_rng(0).random((70, cone.rows, cone.columns), np.float32)
    z, y, x = np.broadcast_arrays(cone.v[:, None, None], cone.u[:, None], cone.u)
    cosine = (cone.source + cone.u * cone.axis_offset / cone.source) / np.sqrt(
        cone.source**2 + cone.u**2 + cone.v[:, None] ** 2
    )
    expected = np.zeros(z.shape)
    for view, angle in zip(views, angles, strict=True):
        scale = cone.source / (cone.source + x * np.sin(angle) + y * np.cos(angle))
        column = (x * np.cos(angle) - y * np.sin(angle) + cone.axis_offset) * scale + 35.5
        filtered = ramp_filtered((view * cosine).astype(np.float32), "ramp")
        expected += scale**2 * map_coordinates(filtered, [z * scale + 13.5, column], order=1, mode="nearest")
    expected *= np.pi / 70 * 10 / cone.voxel_mm * (np.hypot(x, y) <= cone.radius)
    volume = fdk.Fdk(cone, Orbit(np.degrees(angles))).volume(views)
    assert np.abs(volume - expected).max() < 1e-3 * expected.std()


def test_slabs_and_threads_do_not_change_the_volume(monkeypatch):
    views = project(ASKEW, TURN)
    whole = fdk.Fdk(ASKEW, Orbit(TURN), threads=1).volume(views)
    monkeypatch.setattr(fdk, "SLAB_BYTES", 1)
    assert fdk.Fdk(ASKEW, Orbit(TURN), threads=3).volume(views) == pytest.approx(whole, abs=2e-3)


@pytest.mark.parametrize("window", WINDOWS)
def test_the_noise_gain_is_that_of_the_reconstruction(window):
    cone = replace(CONE, voxel_mm=10, source_mm=1e7)
    noise = np.random.default_rng(1).standard_normal((120, cone.rows, cone.columns), np.float32)
    volume = fdk.Fdk(cone, Orbit(TURN), window).volume(noise)[:, 20:52, 20:52]
    assert volume.var() == pytest.approx(np.pi**2 / 120 * noise_gain(window), rel=0.05)


def test_the_central_slice_grows_with_the_scan():
    cone = replace(CONE, rows=1, axis_offset=2)
    ball = (17, 6, 0, 7, 1.0)
    sinogram = project(cone, TURN, [ball])[:, 0]
    sinogram[:, 3] = np.nan
    means = [
        fdk.central_slice(sinogram[:count], TURN[:count], cone)[inside(cone, ball)[0]].mean()
        for count in (1, 30, 75, 120)
    ]
    assert means == pytest.approx([0, 0.5, 1, 1], abs=0.08)
    with pytest.raises(InputError, match="not 3 views of 72 columns"):
        fdk.central_slice(sinogram, TURN[:3], cone)


TALL = Cone(rows=96, columns=128, voxel_mm=0.044, source_mm=25)


def scattered(seed):
    rng = np.random.default_rng(seed)
    return [(*rng.uniform(-25, 25, 2), z, rng.uniform(6, 14), 3.0) for z in range(-45, 50, 10)]


def noisy(cone, angles_deg):
    views = project(cone, angles_deg, scattered(2))
    return views + np.random.default_rng(3).normal(0, 0.02, views.shape).astype(np.float32)


@pytest.mark.parametrize(("offset", "tilt_deg"), [(10.0, 0.3), (-7.3, -1.0), (0.4, 0.0)])
def test_the_axis_is_found_from_a_full_turn(offset, tilt_deg):
    mean = noisy(replace(TALL, axis_offset=offset, axis_tilt_deg=tilt_deg), TURN).mean(axis=0)
    found = centre_of_rotation.from_mean_projection(mean, TALL)
    assert found.offset == pytest.approx(offset, abs=0.05)
    assert found.tilt_deg == pytest.approx(tilt_deg, abs=0.08)


@pytest.mark.parametrize("range_deg", [180, 200, 270])
def test_the_axis_is_found_from_a_short_scan(range_deg):
    orbit = Orbit(np.arange(0, range_deg, 1.5) + 20)
    views = centre_of_rotation.opposed_views(orbit, TALL)
    images = noisy(replace(TALL, axis_offset=10, axis_tilt_deg=0.3), np.degrees(orbit.angles_rad[views]))
    bands = np.array([centre_of_rotation.band_means(image, TALL) for image in images])
    found = centre_of_rotation.from_opposite_rays(bands, orbit.along_rad[views], orbit, TALL)
    assert found.offset == pytest.approx(10, abs=0.25)


def test_no_axis_is_found_in_noise():
    noise = np.random.default_rng(0).standard_normal((TALL.rows, TALL.columns), np.float32)
    assert centre_of_rotation.from_mean_projection(noise, TALL) is None


def test_ring_suppression_takes_out_pixels_and_leaves_walls_and_layers():
    u = np.abs(TALL.u)
    tube = np.sqrt(np.maximum(50**2 - u**2, 0)) - np.sqrt(np.maximum(48**2 - u**2, 0))
    sample = np.tile(tube / 14, (TALL.rows, 1)).astype(np.float32)
    sample[40:42] += 1
    errors = np.random.default_rng(0).normal(0, 0.02, sample.shape).astype(np.float32)
    assert np.abs(pixel_errors(sample)).max() < 1e-6
    assert (errors - pixel_errors(sample + errors)).std() < 0.5 * errors.std()


def test_ring_suppression_levels_the_seam_and_spares_a_bead_on_the_axis():
    sample = project(TALL, [0], [(0, 0, 20, 3, 30.0), (0, 0, 0, 60, 1.0)])[0]
    noise = np.random.default_rng(0).normal(0, 0.002, sample.shape).astype(np.float32)
    seam = [63, 64, 65, 66]
    assert np.abs(pixel_errors(sample + noise, seam)).max() < 0.02 * sample.max()
    sample[:, seam] += 0.03
    assert pixel_errors(sample + noise, seam)[:, seam].mean() == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize(("size", "binning"), [(402, 4), (402, 3), (1024, 3), (1024, 5), (40, 8)])
def test_binning_keeps_the_centre(size, binning):
    positions = binned(np.tile(centred(size).astype(np.float32), (size, 1)), binning)[0]
    assert positions == pytest.approx(centred(positions.size) * binning, abs=1e-3)
