"""The open beam at a detector pixel, from an instrument's description."""

from __future__ import annotations

import numpy as np

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer, total_absorbance
from px3ctl.config.tables import SpectrumTable
from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.grid import ENERGY_KEV, MAX_KEV, Floats, rebin
from px3ctl.physics.response import Response
from px3ctl.physics.spectrum import tube_spectrum, unfold

# Tables give a shape. They are scaled to the modelled flux above this energy, where air matters little.
_MATCH_ABOVE_KEV = 15.0
_LOWEST_DETECTED_KEV = 5.0  # below it a threshold scan counts electronic noise


class IncidentBeam:
    """The tube's spectrum at a pixel with no sample, behind the window, the air and the filters."""

    def __init__(self, config: InstrumentConfig, filters: tuple[Layer, ...] = ()) -> None:
        distance_mm = config.geometry.source_detector_mm
        fixed = (
            solid_absorbance("Be", config.source.window_mm)
            + solid_absorbance("air", distance_mm)
            + total_absorbance(config.source.filters)
        )
        per_pixel_and_uas = (config.detector.pixel_um * 1e-4) ** 2 * (1000 / distance_mm) ** 2 / 1000
        self._source = config.source
        self._fixed = per_pixel_and_uas * np.exp(-fixed)
        self._filters = np.exp(-total_absorbance(filters))

    def table(self, voltage_kv: int, kind: str) -> SpectrumTable | None:
        tables = (t for t in self._source.spectra if (t.voltage_kv, t.kind) == (voltage_kv, kind))
        return next(tables, None)

    def photons(
        self, voltage_kv: int, response: Response | None = None, *, interpolate: bool = False
    ) -> Floats:
        """Photons per grid bin, pixel, µA and second, on the axis.

        Given a response, a table of detected counts is traced back through it.
        """
        modelled = self._modelled(voltage_kv, interpolate)
        if table := self.table(voltage_kv, "incident"):
            shape = _shape(table)
        elif response and (table := self.table(voltage_kv, "detected")):
            shape = unfold(_shape(table), _span_kev(table), modelled, response)
        else:
            return modelled * self._filters
        return _scaled(shape, modelled[ENERGY_KEV > _MATCH_ABOVE_KEV].sum()) * self._filters

    def detected(self, voltage_kv: int, response: Response) -> Floats | None:
        """Counts per grid bin, pixel, µA and second, where a table gives them as the detector sees them."""
        table = self.table(voltage_kv, "detected")
        if table is None:
            return None
        start = max(_MATCH_ABOVE_KEV, table.energy_kev[0])
        counted = (self._modelled(voltage_kv, False) @ response.kernel([start]))[0]
        return _scaled(_shape(table), counted, start) * self._filters

    def _modelled(self, voltage_kv: int, interpolate: bool) -> Floats:
        return tube_spectrum(voltage_kv, self._source.anode_angle_deg, interpolate=interpolate) * self._fixed


def _shape(table: SpectrumTable) -> Floats:
    return rebin(table.energy_kev, np.maximum(table.values, 0))


def _span_kev(table: SpectrumTable) -> tuple[float, float]:
    """The table's energies are the centres of its windows; these are the outer edges."""
    centres = table.energy_kev
    first = centres[0] - (centres[1] - centres[0]) / 2
    last = centres[-1] + (centres[-1] - centres[-2]) / 2
    return max(first, _LOWEST_DETECTED_KEV), min(last, MAX_KEV)


def _scaled(shape: Floats, total: float, above_kev: float = _MATCH_ABOVE_KEV) -> Floats:
    scaled: Floats = shape * total / max(shape[above_kev < ENERGY_KEV].sum(), 1e-300)
    return scaled
