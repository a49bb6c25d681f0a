"""Reconstruct the central slice of both bins with Algotom, and subtract them. Needs the `tomo` extra.

px3ctl scan examples/phantom.toml --out results/ct
px3ctl export results/ct/scan.h5 --format nxtomo --out results/ct
python examples/reconstruct.py results/ct/scan.nx results/ct/kes_slice.tif
"""

import sys

import h5py
import numpy as np
import tifffile
from algotom.rec.reconstruction import fbp_reconstruction
from numpy.typing import NDArray

ROWS = 16  # averaged about the central plane, against noise


def parallel_sinogram(entry: h5py.Group) -> tuple[NDArray[np.float64], NDArray[np.float64], float]:
    """The central fan of a full turn, rebinned to parallel rays; its angles; its pixel size in mm."""
    detector = entry["instrument/detector"]
    middle = detector["data"].shape[1] // 2
    counts = detector["data"][:, max(middle - ROWS // 2, 0) : middle + ROWS // 2].mean(axis=1)
    keys = detector["image_key"][()]
    fan = -np.log(counts[keys == 0] / counts[keys == 1].mean(axis=0))
    angles = np.radians(entry["sample/rotation_angle"][()][keys == 0])

    pixel_mm, source_mm = entry["sample/x_pixel_size"][()], -entry["instrument/source/distance"][()]
    offsets = (np.arange(fan.shape[1]) - (fan.shape[1] - 1) / 2) * pixel_mm
    tilts = np.arctan(offsets / source_mm)
    turned = [
        np.interp(angles, angles + tilt, column, period=2 * np.pi)
        for tilt, column in zip(tilts, fan.T, strict=True)
    ]
    parallel = [np.interp(offsets, source_mm * np.sin(tilts), row) for row in np.transpose(turned)]
    return np.array(parallel), angles, pixel_mm


def main(scan: str, out: str) -> None:
    slices = {}
    with h5py.File(scan) as file:
        for name in ("low", "high"):
            sinogram, angles, pixel_mm = parallel_sinogram(file[name])
            centre = (sinogram.shape[1] - 1) / 2
            slices[name] = fbp_reconstruction(sinogram, centre, angles, apply_log=False, gpu=False) / pixel_mm
    kes = (slices["low"] - slices["high"]).astype(np.float32)  # per mm, signed as in a KES radiograph
    tifffile.imwrite(out, kes, mode="x", imagej=True, resolution=(1 / pixel_mm,) * 2, metadata={"unit": "mm"})
    print(f"wrote {out}")


if __name__ == "__main__":
    main(*sys.argv[1:])
