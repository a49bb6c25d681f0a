"""RTK's FDK of the projections in an .npz file. It is run by an interpreter that has `itk-rtk`.

python benchmarks/rtk_fdk.py IN.npz OUT.npz
"""

import sys
import time

import itk
import numpy as np
from itk import RTK

MAGNIFICATION = 2.0  # any will do, with the pixels scaled to match


def image(array, spacing_mm):
    """Centred on the origin."""
    result = itk.image_from_array(array)
    result.SetSpacing([spacing_mm] * 3)
    result.SetOrigin([-(size - 1) / 2 * spacing_mm for size in reversed(array.shape)])
    return result


def geometry_of(scan):
    """RTK turns the gantry about its y, where px3ctl turns the sample about z."""
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    shift_mm = -float(scan["axis_offset"] * scan["voxel_mm"])
    for angle_deg in scan["angles_deg"]:
        geometry.AddProjection(
            float(scan["source_mm"]),
            float(scan["source_mm"]) * MAGNIFICATION,
            -float(angle_deg),
            shift_mm,
            0.0,
            0.0,
            float(scan["axis_tilt_deg"]),
            shift_mm,
            0.0,
        )
    return geometry


def reconstruct(scan):
    """The volume (z, y, x) in 1/cm, and the seconds that it took."""
    _, rows, columns = scan["projections"].shape
    voxel_mm = float(scan["voxel_mm"])
    projections = image(scan["projections"], voxel_mm * MAGNIFICATION)
    fdk = RTK.FDKConeBeamReconstructionFilter[type(projections)].New()
    fdk.SetInput(0, image(np.zeros((columns, rows, columns), np.float32), voxel_mm))
    fdk.SetInput(1, projections)
    fdk.SetGeometry(geometry_of(scan))
    start = time.perf_counter()
    fdk.Update()
    seconds = time.perf_counter() - start
    return 10 * itk.array_from_image(fdk.GetOutput())[::-1].transpose(1, 0, 2), seconds


if __name__ == "__main__":
    given = dict(np.load(sys.argv[1]))
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(int(given["threads"]))
    volumes, times = zip(*(reconstruct(given) for _ in range(int(given["repeats"]))), strict=True)
    np.savez(sys.argv[2], volume=volumes[0], seconds=min(times))
