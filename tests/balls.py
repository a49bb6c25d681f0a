"""Exact cone-beam projections of balls, by tracing rays in the laboratory's frame."""

import numpy as np

# x, y, z and radius in voxels, and the attenuation in 1/cm. No mirror or turn maps them onto themselves.
LOPSIDED = [(17, 6, 3, 7, 1.0), (-12, -15, -4, 6, 2.0), (-8, 16, 4, 5, 3.0)]


def project(cone, angles_deg, balls=LOPSIDED):
    rays = np.stack(np.broadcast_arrays(cone.u, cone.source, cone.v[:, None]), axis=-1)
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    tilt = np.radians(cone.axis_tilt_deg)
    lean = np.array([[np.cos(tilt), 0, np.sin(tilt)], [0, 1, 0], [-np.sin(tilt), 0, np.cos(tilt)]])
    views = np.zeros((len(angles_deg), cone.rows, cone.columns), np.float32)
    for view, angle in zip(views, np.radians(angles_deg), strict=True):
        turn = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        for *place, radius, per_cm in balls:
            centre = lean @ turn @ place + [cone.axis_offset, cone.source, 0]
            half_chord = np.sqrt(np.maximum(radius**2 - centre @ centre + (rays @ centre) ** 2, 0))
            view += 2 * half_chord * per_cm * cone.voxel_mm / 10
    return views


def inside(cone, ball, margin=2.0):
    x, y, z, radius, _ = ball
    distance = np.sqrt((cone.u - x) ** 2 + (cone.u[:, None] - y) ** 2 + (cone.v[:, None, None] - z) ** 2)
    return distance < radius - margin
