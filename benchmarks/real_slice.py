"""Scores the response against a CT slice that a real Pixie-III measured in eight bins.

The slice holds three cuvettes, of iodine, barium and gadolinium. It is split into materials and projected;
each ray is passed through the response, so that the beam hardens as it did; and the cuvettes' mean
attenuations are reconstructed. Their concentrations, which are not published, are always fitted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from benchmarks.common import measured_data, print_table
from px3ctl.physics.attenuation import absorbance
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.response import NOMINAL_CLOUD_UM, NOMINAL_SIGMA_KEV, Response, SensorResponse
from px3ctl.physics.response_v1 import Version1Response
from px3ctl.physics.sensor import CLOUD_RANGE_UM

THRESHOLDS_KEV = 21, 26, 33, 37, 42, 47, 50, 57, 70
SENSOR_UM = 650.0

# In pixels of the published 690 × 690 slice. The data are its means over 5 × 5.
_CUVETTES = {"I": (316, 133), "Ba": (454, 173), "Gd": (517, 295)}
_BIN_BELOW_EDGE = {"I": 1, "Ba": 2, "Gd": 5}
_LIQUID_RADIUS = 57.5
_REGION_RADIUS = 45
_FIELD_RADIUS = 340
_BINNING = 5
_PIXEL_CM = _BINNING * 45.3e-4
_BONE_ABOVE_PER_CM = 0.45
_ANGLES = 45
_RAYS = 202
_LIT = (ENERGY_KEV > 15) & (ENERGY_KEV < 70)


class RealSlice:
    def __init__(self, folder: Path) -> None:
        attenuation = np.load(folder / "slice_mu_per_cm.npy").astype(float)
        spectrum = np.loadtxt(folder / "spectrum_70kV.csv", delimiter=",", skiprows=1)
        self._photons = np.interp(ENERGY_KEV[_LIT], *spectrum.T)
        names = "H2O", "Ca5P3O13H", *_CUVETTES
        self._cm2_g = np.array([absorbance({name: 1.0}, 10.0)[_LIT] for name in names])

        row, column = np.indices(attenuation.shape[1:]) * _BINNING + (_BINNING - 1) / 2
        radii = [np.hypot(row - at_row, column - at_column) for at_row, at_column in _CUVETTES.values()]
        regions = [(radius < _REGION_RADIUS) / np.sum(radius < _REGION_RADIUS) for radius in radii]
        self.measured = np.array([np.sum(attenuation * region, axis=(1, 2)) for region in regions])
        liquids = [np.clip((_LIQUID_RADIUS - radius) / _BINNING + 0.5, 0, 1) for radius in radii]
        in_field = np.hypot(row - 344.5, column - 344.5) < _FIELD_RADIUS
        water, mineral = self._water_and_mineral(attenuation) * in_field * (1 - sum(liquids))

        paths = np.array([_project(image).ravel() for image in (water + sum(liquids), mineral, *liquids)]).T
        # A region's mean in a filtered back-projection is a weighted sum of the rays.
        weights = np.array([(_project(region) @ _ramp()).ravel() for region in regions])
        crossed = paths.any(axis=1)
        self._paths = paths[crossed]
        self._weights = weights[:, crossed] * np.pi / _ANGLES / _PIXEL_CM**2

    def predict(self, response: Response, mg_ml: Floats) -> Floats:
        """Attenuation per cm, shape (cuvette, bin)."""
        counts = self._photons[:, None] * -np.diff(response.kernel(THRESHOLDS_KEV)[_LIT])
        transmission = np.exp(-(self._paths * [1, 1, *mg_ml / 1000]) @ self._cm2_g)
        return self._weights @ -np.log(transmission @ counts / counts.sum(axis=0))

    def score(
        self, response: Callable[..., Response], guesses: tuple[tuple[float, float, float], ...] = ()
    ) -> tuple[float, Floats, Floats]:
        """The RMS relative error, each K-edge step over the measured one, and the fitted arguments.

        Each guess is an argument's start, lowest and highest value.
        """

        def predict(values: Floats) -> Floats:
            return self.predict(response(*values[3:].tolist()), values[:3])

        start, *bounds = np.array([*[(40.0, 1.0, 200.0)] * 3, *guesses]).T
        fit = least_squares(
            lambda values: (predict(values) / self.measured - 1).ravel(), start, bounds=bounds
        )
        steps = np.diff(predict(fit.x)) / np.diff(self.measured)
        at_edges = steps[range(3), list(_BIN_BELOW_EDGE.values())]
        return float(np.sqrt(np.mean(fit.fun**2))), at_edges, fit.x[3:]

    def _water_and_mineral(self, attenuation: Floats) -> Floats:
        """Densities that give the bins near 40 and 60 keV. They only serve to harden the beam."""
        basis = np.array([np.interp([40, 60], ENERGY_KEV[_LIT], curve) for curve in self._cm2_g[:2]]).T
        mineral = np.maximum(np.tensordot(np.linalg.inv(basis)[1], attenuation[[3, 7]], 1), 0)
        mineral *= attenuation[3] > _BONE_ABOVE_PER_CM
        return np.array([np.maximum(attenuation[7] - mineral * basis[1, 1], 0) / basis[1, 0], mineral])


def _project(image: Floats) -> Floats:
    """Parallel-beam line integrals, shape (angle, ray)."""
    y, x = (np.indices(image.shape) - (len(image) - 1) / 2).reshape(2, -1)
    sinogram = np.zeros((_ANGLES, _RAYS))
    for view, angle in zip(sinogram, np.arange(_ANGLES) * np.pi / _ANGLES + 0.02, strict=True):
        ray, share = np.divmod(x * np.cos(angle) + y * np.sin(angle) + 100, 1)
        view += np.bincount(ray.astype(int), image.ravel() * (1 - share), _RAYS)
        view += np.bincount(ray.astype(int) + 1, image.ravel() * share, _RAYS)
    return sinogram * _PIXEL_CM


def _ramp() -> Floats:
    distance = np.abs(np.arange(_RAYS)[:, None] - np.arange(_RAYS))
    return np.where(distance == 0, 0.25, -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2)


def sensor(cloud_um: float = NOMINAL_CLOUD_UM, offset_kev: float = 0.0, resolution: float = 1.0) -> Response:
    sigma_kev = resolution * NOMINAL_SIGMA_KEV
    return SensorResponse(
        thickness_um=SENSOR_UM, sigma_kev=sigma_kev, cloud_um=cloud_um, offset_kev=offset_kev
    )


def real_slice() -> None:
    folder = measured_data("eight-bin-slice")
    if folder is None:
        return
    data = RealSlice(folder)
    free = (NOMINAL_CLOUD_UM, *CLOUD_RANGE_UM), (0.0, -5.0, 5.0), (1.0, 0.5, 2.0)
    cases = {
        "Of version 1 calibrations": (
            lambda: Version1Response("NPISUM", SENSOR_UM, 62, NOMINAL_SIGMA_KEV),
            (),
        ),
        "Nominal": (sensor, ()),
        "Fitted: cloud {:.1f} µm, offset {:+.2f} keV, resolution × {:.2f}": (sensor, free),
    }

    def rows() -> Iterator[list[str]]:
        for label, (response, guesses) in cases.items():
            error, steps, fitted = data.score(response, guesses)
            yield [label.format(*fitted), f"{error:.2%}", ", ".join(f"{step:.2f}" for step in steps)]

    print_table(["Response", "RMS error", "K-edge step, predicted over measured: I, Ba, Gd"], rows())
