"""Plans of scans, and volumes, as short tables of text."""

from __future__ import annotations

from px3ctl.planning.plan import ScanPlan, SpectralPlan
from px3ctl.report.table import Facts, Table, with_rounded_error
from px3ctl.storage.output import describe_time
from px3ctl.storage.runfile import RunFile
from px3ctl.storage.volume import VolumeFile


def plan_facts(plan: ScanPlan) -> Facts:
    source = f"{plan.voltage_kv} kV, {plan.current_ua} µA, {plan.focus} focus, {plan.count_mode}"
    facts = [
        ("Scan settings", source),
        ("Views", f"{plan.projections}; {describe_time(plan.duration_s)} in all"),
        ("Flat field", f"{plan.flat_frames} frames of each threshold pair, each time that it is taken"),
    ]
    if not isinstance(plan, SpectralPlan):
        return facts
    facts.append(("Voxel size", f"{plan.voxel_um:.3g} µm"))
    facts.append(("Basis materials", ", ".join(plan.bases) or "none besides the elements"))
    if plan.filter is not None:
        tried = "; ".join(f"{name}: {figure:.3g}" for name, figure in plan.by_filter.items())
        facts.append(("Best filter", f"{plan.filter} ({tried})"))
    return facts


def plan_tables(plan: ScanPlan) -> list[Table]:
    exposures = [
        [f"{each.low_kev:g}", f"{each.high_kev:g}", f"{each.exposure_s:g}", str(each.frames)]
        for each in plan.exposures
    ]
    titles = ["Low threshold, keV", "High threshold, keV", "Exposure per view, s", "Frames per view"]
    tables = [Table(titles, exposures)]
    if isinstance(plan, SpectralPlan):
        errors = [
            [
                element,
                f"{sigma:.3g}",
                f"{plan.detection_limit_mg_ml[element]:.2g} in {plan.feature_mm[element]:g} mm",
                f"{plan.false_signal_mg_ml[element]:.2g}",
            ]
            for element, sigma in plan.sigma_mg_ml.items()
        ]
        titles = ["Element", "Voxel error, mg/mL", "Detection limit, mg/mL", "False signal, mg/mL"]
        tables.append(Table(titles, errors))
    return tables


def series_facts(run: RunFile) -> Facts:
    """How a run or a scan was repeated, in time and in height."""
    experiment = run.experiment
    if experiment is None or run.procedure not in ("run", "scan"):
        return []
    facts = []
    series = experiment.series
    if series.count > 1:
        pace = f"every {describe_time(series.interval_s)}" if series.interval_s else "one after the other"
        beam = ", with the beam off between" * series.beam_off_between
        facts.append(("Time series", f"{series.count}, {pace}{beam}"))
    if run.procedure == "scan" and (heights_mm := experiment.scan.vertical_mm):
        facts.append(("Vertical positions", ", ".join(f"{mm:g}" for mm in heights_mm) + " mm"))
    return facts


def volume_facts(volume: VolumeFile) -> Facts:
    summary = volume.summary
    size = "{2} × {1} × {0} voxels of {3:.3g} µm".format(*summary["shape"], summary["voxel_um"])
    times = len(summary["times_s"])
    offset = f"{summary['axis_offset_px']:+z.2f} pixels from the centre column"
    axis = f"{offset}, with the axis tilted by {summary['axis_tilt_deg']:+z.2f}°"
    facts = [
        ("Sample", volume.title + (" (simulated)" if summary["simulated"] else "")),
        ("Volume", size + (f", at {times} times" if times > 1 else "")),
        ("Maps", ", ".join(f"{name} ({unit})" for name, unit in volume.units.items())),
        ("Centre of rotation", axis + (", as given" if summary["axis_given"] else "")),
    ]
    if sigmas := summary["sigma_mg_ml"]:
        facts.append(
            ("Voxel error", ", ".join(f"{name} {sigma:.3g}" for name, sigma in sigmas.items()) + " mg/mL")
        )
    if not summary["regions"]:
        facts.append(("Regions", "none was found; give them with --roi"))
    return facts


def region_tables(volume: VolumeFile) -> list[Table]:
    """Mean ± standard error. Beside elements, the KES maps are left to the file's summary."""
    summary = volume.summary
    units = volume.units
    if summary["sigma_mg_ml"]:
        units = {name: unit for name, unit in units.items() if not name.startswith("KES")}
    is_series = len(summary["times_s"]) > 1
    rows = [
        [
            region["name"],
            *([f"{summary['times_s'][region['time']]:.0f}"] if is_series else []),
            "{x:.0f}, {y:.0f}, {z:.0f}".format(**region["centre"]),
            str(region["voxels"]),
            *(with_rounded_error(region["mean"][name], region["error"][name]) for name in units),
        ]
        for region in summary["regions"]
    ]
    maps = [f"{name}, {unit}" for name, unit in units.items()]
    return (
        [Table(["Region", *["Time, s"] * is_series, "Centre x, y, z", "Voxels", *maps], rows)] if rows else []
    )
