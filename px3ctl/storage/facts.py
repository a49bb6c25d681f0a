"""What exported files say of where they came from."""

from __future__ import annotations

from typing import Any

from px3ctl.storage.runfile import RunFile


def export_facts(run: RunFile, settings: dict[str, Any]) -> dict[str, Any]:
    """What an exported file says of its origin: the sample, these settings and the geometry."""
    facts = {"sample": run.title, "started": run.started, "simulated": run.simulated, **settings}
    config = run.instrument
    if config is not None:
        facts["filters"] = ", ".join(layer.label for layer in config.source.filters) or "none"
        facts["source_object_mm"] = config.geometry.source_object_mm
        facts["source_detector_mm"] = config.geometry.source_detector_mm
        facts["detector_pixel_um"] = config.detector.pixel_um
        facts["sample_pixel_um"] = config.sample_pixel_um
    return facts
