"""A screening's report sections and its CSV."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from px3ctl.config.experiment import Experiment
from px3ctl.physics.grid import MAX_KEV
from px3ctl.planning.plan import plan_from_dict
from px3ctl.report import text
from px3ctl.report.page import Chapter
from px3ctl.report.plots import MapPanel, image_figure, map_figure
from px3ctl.storage.output import write_csv
from px3ctl.storage.runfile import RunFile

_MAX_PAIRS, _MAX_VOLTAGES = 6, 3


class ScreeningReport:
    def __init__(self, run: RunFile, experiment: Experiment) -> None:
        self._run, self._experiment = run, experiment
        self._summary, self._maps = run.summary, run.arrays("maps")
        self._voltages: list[int] = self._maps["voltage_kv"].tolist()
        self._thresholds = self._maps["threshold_kev"]
        self._pixel_um = run.instrument.sample_pixel_um if run.instrument else None

    def sections(self) -> list[Chapter]:
        summary = self._summary
        adaptive = "estimated_cnr" in self._maps
        estimated = "Estimated from one threshold scan; only the dotted points were measured directly."
        about_maps = estimated if adaptive else ""
        sections = []
        for row, pair in enumerate(summary["pairs"][:_MAX_PAIRS]):
            at_optima = [optimum["measured"]["voltage_kv"] for optimum in self._optima(row).values()]
            voltages = list(dict.fromkeys([*at_optima, *self._voltages]))[:_MAX_VOLTAGES]
            figures = [partial(self.cnr_figure, row, voltage) for voltage in sorted(voltages)]
            if images := self._optimum_images(row):
                regions = {name: summary["regions"][name] for name in pair}
                figures.append(partial(image_figure, images, regions, self._pixel_um))
            sections.append(Chapter(f"CNR of {pair[0]} against {pair[1]}", about_maps, figures=figures))
        if not adaptive:
            note = (
                "Measured over predicted, per pixel and frame, in each material's region. "
                "Sigma is that of the counts divided by the flat field."
            )
            sections.append(Chapter("Mean and noise of each bin", note, figures=[self._ratio_figure]))
        note = (
            "The top of a noisy map is too high, since luck helped to put it there. The unbiased CNR picks "
            "the optimum with half of the pixels and measures it with the other half. The CNR lost is "
            "counted from it."
        )
        return [*sections, Chapter("All optima", note, tables=[text.optima_table(summary)])]

    def _optima(self, row: int) -> dict[str, dict[str, Any]]:
        found = {
            o["measured"]["modality"]: o
            for o in self._summary["optima"]
            if o["materials"] == self._summary["pairs"][row]
        }
        return {name: found[name] for name in self._experiment.search.modalities if name in found}

    def cnr_figure(self, row: int, voltage: int) -> Figure:
        panels = []
        for name in self._experiment.search.modalities:
            index = row, self._summary["modalities"].index(name), self._voltages.index(voltage)
            direct, predicted = self._maps["measured_cnr"][index], self._maps["predicted_cnr"][index]
            optimum = self._optima(row).get(name, {})
            marks = {
                side: [(plan["low_kev"], plan["high_kev"])]
                for side in ("measured", "predicted")
                if (plan := optimum.get(side)) and plan["voltage_kv"] == voltage
            }
            source, measured, own_marks = "measured", direct, marks
            if "estimated_cnr" in self._maps:
                source, measured = "estimated", self._maps["estimated_cnr"][index]
                if visited := [
                    (low, high) for low, high in self._thresholds[np.argwhere(np.isfinite(direct))]
                ]:
                    own_marks = marks | {"direct": visited}
            top = max(float(np.nan_to_num([measured, predicted]).max()), 1e-6)
            panels += [
                MapPanel(f"{name} {source}, {voltage} kV", measured, own_marks, (0, top)),
                MapPanel(f"{name} predicted", predicted, marks, (0, top)),
                MapPanel(
                    f"{source} − predicted", measured - predicted, limits=(-top / 4, top / 4), is_ratio=True
                ),
            ]
        edges = self._experiment.sample.k_edges(0, MAX_KEV, tuple(self._summary["pairs"][row]))
        return map_figure(panels, self._thresholds, edges)

    def _optimum_images(self, row: int) -> dict[str, Any]:
        stored = self._run.arrays("optima")
        return {
            f"{name} at the {side} optimum: {text.point(plan_from_dict(optimum[side]))}": stored[key]
            for name, optimum in self._optima(row).items()
            for side in ("measured", "predicted")
            if (key := f"{row}_{name}_{side}") in stored
        }

    def _ratio_figure(self) -> Figure:
        voltage = self._voltages.index(self._summary["best"]["voltage_kv"])
        with np.errstate(all="ignore"):
            ratio = (self._maps["measured_counts"] / self._maps["predicted_counts"])[:, :, :, voltage]
        finite = np.abs(ratio[np.isfinite(ratio)] - 1)
        span = max(float(np.percentile(finite, 98)), 0.1) if finite.size else 1.0
        panels = [
            MapPanel(
                f"{name[:16]}: {bin_name} bin {statistic}",
                ratio[kind, row, counter],
                limits=(1 - span, 1 + span),
                is_ratio=True,
            )
            for row, name in enumerate(self._summary["materials"][:_MAX_PAIRS])
            for kind, statistic in enumerate(("mean", "sigma"))
            for counter, bin_name in enumerate(("low", "high"))
        ]
        return map_figure(panels, self._thresholds, self._experiment.sample.k_edges(0, MAX_KEV), 4)

    def write_csv(self, path: Path) -> None:
        maps = self._maps
        settings = ["current_ua", "exposure_s", "drift"]
        results = ["measured_cnr", "cnr_uncertainty", "predicted_cnr", "estimated_cnr"]
        results = [name for name in results if name in maps]
        simulated = str(self._run.simulated).lower()

        def rows() -> Iterator[list[Any]]:
            for voltage, low, high in np.argwhere(np.isfinite(maps["current_ua"])):
                point = [self._voltages[voltage], self._thresholds[low], self._thresholds[high]]
                point += [maps[name][voltage, low, high] for name in settings]
                for row, pair in enumerate(self._summary["pairs"]):
                    for column, modality in enumerate(self._summary["modalities"]):
                        values = [maps[name][row, column, voltage, low, high] for name in results]
                        yield [*pair, modality, *point, *values, simulated]

        point_columns = ["voltage_kv", "low_kev", "high_kev", *settings]
        write_csv(
            path, ["material_x", "material_y", "modality", *point_columns, *results, "simulated"], rows()
        )
