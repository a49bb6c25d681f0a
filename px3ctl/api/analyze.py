"""Analysis of data already taken."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from px3ctl import pixirad
from px3ctl.api.runs import Run, export, open_run
from px3ctl.config.experiment import Experiment, ExperimentLike, load_experiment
from px3ctl.config.instrument import InstrumentConfig, InstrumentLike, load_instrument
from px3ctl.config.region import Region, check_regions
from px3ctl.config.schema import Name, Section, validate
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, not_one_of
from px3ctl.exports.images import write_frame_stacks
from px3ctl.physics.modalities import MODALITIES
from px3ctl.procedures.job import stored_job
from px3ctl.radiography import analysis
from px3ctl.radiography.expectation import UNMODELLED, scope_of
from px3ctl.radiography.run_analysis import analyze_run, series_of_run, summarize
from px3ctl.radiography.scope import Scope
from px3ctl.radiography.stacks import analyze_stacks, pictures_of_each
from px3ctl.report import text
from px3ctl.report.table import as_text
from px3ctl.storage.image_stack import RawFormat
from px3ctl.storage.importers import BinOrder, FileSet, ImageFile, Importer, expand
from px3ctl.storage.layout import Header
from px3ctl.storage.output import check_output
from px3ctl.storage.recorder import write_results_file

Regions = Mapping[str, str] | None
"""By name, as "x=10:50,y=0:40", "x=60,y=80,r=10", or a mask image's or ImageJ ROI file's name."""
Contrast = tuple[str, str] | None
Files = str | Path | Sequence[str | Path]

_UNNAMED = "object 1", "object 2"
_TIFFS = [f"{name}.tif" for name in (*MODALITIES, "density_1", "density_2")]


@dataclass(frozen=True)
class Analysis(analysis.ImageAnalysis):
    """Images, regions and measured CNR."""

    simulated: bool = field(default=False, kw_only=True)
    frames: tuple[analysis.Pictures, ...] = field(default=(), kw_only=True, repr=False)
    """From `analyze_frames` with `per_frame`: each frame's `images`, `density_maps` and `amount_maps`."""

    def __str__(self) -> str:
        data = self.to_dict()
        size = "{} rows × {} columns".format(*self.mask.shape) + (" (simulated)" if self.simulated else "")
        return as_text([("Images", size), *text.analysis_facts(data)], text.cnr_table(data))

    def _repr_html_(self) -> str:
        from px3ctl.report.document import image_sections
        from px3ctl.report.page import Chapter, render

        data = self.to_dict()
        sections = [Chapter("", facts=text.analysis_facts(data), tables=[text.cnr_table(data)])]
        sections += image_sections(data, self.images, self.arrays(), self.pixel_um)
        return render("Analysis", sections, self.warnings, simulated=self.simulated, page=False)


class _Chosen(Section):
    regions: dict[Name, Region]


def _selection(
    regions: Regions, contrast: Contrast, experiment: Experiment | None
) -> tuple[dict[str, Region], tuple[str, str]]:
    """The regions, none if they are to be found, and the two of them to compare."""
    given = validate(_Chosen, {"regions": dict(regions or {})}, "").regions
    given = given or (experiment.analysis.regions if experiment else {})
    names = list(given or (experiment.sample.layers if experiment else _UNNAMED))
    if len(names) < 2:
        raise InputError("regions: a CNR needs two")
    own = experiment and set(experiment.sample.contrast) <= set(names)
    pair = contrast or (experiment.sample.contrast if experiment and own else (names[0], names[1]))
    for name in pair:
        if name not in names:
            raise InputError(f"contrast: {not_one_of(name, names)}")
    if pair[0] == pair[1]:
        raise InputError("contrast: needs two different names")
    return given, (pair[0], pair[1])


def _check_out(out: str | Path | None, per_frame: bool) -> None:
    if out is None:
        if per_frame:
            raise InputError("--per-frame writes stacks of images, so it needs --out")
        return
    earlier = [path.name for pattern in ("*_mg_cm2.tif", "*_frames.tif") for path in Path(out).glob(pattern)]
    check_output(Path(out), ["analyze.h5", "analyze.html", *_TIFFS, *earlier])


def _scope(
    experiment: Experiment | None,
    config: InstrumentConfig | None,
    settings: Settings | None,
    regions: Regions,
    contrast: Contrast,
) -> Scope:
    given, pair = _selection(regions, contrast, experiment)
    if experiment is None:
        return Scope(pair, list(_UNNAMED), given, left_out=UNMODELLED)
    scope = scope_of(
        experiment, experiment.placed_on(config or load_instrument()), settings if config else None
    )
    return replace(scope, regions=given, contrast=pair)


def _rejects(asked: bool | None, experiment: Experiment | None) -> bool:
    if asked is not None:
        return asked
    return experiment is None or experiment.analysis.reject_counter_errors


def _save(
    out: str | Path | None, header: Header, summary: dict[str, Any], result: analysis.ImageAnalysis
) -> None:
    if out is not None:
        from px3ctl.report.document import write_report

        path = Path(out) / "analyze.h5"
        summary = {"analysis": result.to_dict(), "warnings": result.warnings, **summary}
        write_results_file(path, header, summary, result.arrays())
        write_report(Run(path))
        export(path, out)


def analyze(
    run: str | Path | Run,
    *,
    regions: Regions = None,
    contrast: Contrast = None,
    reject_counter_errors: bool | None = None,
    out: str | Path | None = None,
    per_frame: bool = False,
) -> Analysis:
    """Recompute a run's images and CNR from its raw frames. The run file is left as it is.

    Args:
        run: A run, a scan or a sequence, finished or not. For a screening, see `analyze_screening`.
        regions: By name, as `"x=10:50,y=0:40"`, `"x=60,y=80,r=10"`, or the name of a mask image or an
            ImageJ ROI file; x is the column. By default the experiment's, or else they are found.
        contrast: The two regions to compare. By default the experiment's pair, or the first two.
        reject_counter_errors: Whether to leave out corrupted counts. By default as the experiment says.
        out: A folder for analyze.h5, analyze.html and the images as TIFF.
        per_frame: Also write there a stack of each image, with a page for each frame or projection.

    Returns:
        The `Analysis`.

    Raises:
        InputError: The file has no good flats or sample frames, or a region is wrong.
    """
    source = open_run(run)
    if source.procedure == "screen":
        raise InputError(f"{source.file}: is a screening; analyse it with px3ctl.analyze_screening")
    experiment = source.experiment
    if experiment is None:
        raise InputError(f"{source.file}: holds no raw frames")
    _check_out(out, per_frame)
    if reject_counter_errors is not None:
        experiment = experiment.replace(analysis={"reject_counter_errors": reject_counter_errors})
    given, pair = _selection(regions, contrast, experiment)
    result = analyze_run(source, experiment, regions=given, contrast=pair)
    # The prediction is for the experiment's own pair only.
    has_prediction = set(pair) == set(experiment.sample.contrast) and source.procedure != "sequence"
    summary = summarize(source, experiment, result) if has_prediction else {}
    header = Header("analyze", experiment, source.instrument, source.optimum, source.seed)
    _save(out, header, summary | {"source": source.file.name}, result)
    if per_frame and out is not None:
        count, series = series_of_run(source, experiment, result, regions=given, contrast=pair)
        write_frame_stacks(Path(out), series, count, result.pixel_um)
    return Analysis(**vars(result), simulated=source.simulated)


def analyze_screening(run: str | Path | Run, out: str | Path, *, regions: Regions = None) -> Run:
    """Compute a screening's maps and optima again from its stored points. The file is left as it is.

    Args:
        run: A screening that has all its points.
        out: A folder for analyze.h5, analyze.html and analyze.csv.
        regions: By material, as `"x=10:50,y=0:40"`. By default the experiment's, or else they are found.

    Returns:
        The new file, as a `Run` with the results of a screening.

    Raises:
        InputError: The screening is unfinished, or a region is wrong.
    """
    from px3ctl.report.document import write_report

    source = open_run(run)
    if source.procedure != "screen" or "source" in source.summary:
        raise InputError(f"{source.file}: holds no points of a screening")
    if source.state not in ("acquired", "complete"):
        raise InputError(
            f"{source.file}: is unfinished ({source.state}); go on with `px3ctl screen --resume`"
        )
    path = Path(out) / "analyze.h5"
    check_output(path.parent, ["analyze.h5", "analyze.html", "analyze.csv"])
    kind, job = stored_job(source, regions)
    check_regions(job.experiment.analysis.regions, job.config.detector.frame_shape, "regions")
    summary, arrays = kind(job, source.optimum, source).results(source)
    summary |= source.times | {"simulated": source.simulated, "source": source.file.name}
    header = Header("screen", job.experiment, job.config, source.optimum, source.seed, source.options)
    write_results_file(path, header, summary, arrays)
    result = Run(path)
    write_report(result)
    return result


def analyze_frames(
    flats: Iterable[NDArray[np.uint16]],
    frames: Iterable[NDArray[np.uint16]],
    *,
    experiment: ExperimentLike | None = None,
    instrument: InstrumentLike | None = None,
    settings: Settings | None = None,
    regions: Regions = None,
    contrast: Contrast = None,
    reject_counter_errors: bool | None = None,
    per_frame: bool = False,
) -> Analysis:
    """Analyse flats and sample frames that a script has taken.

    Args:
        flats: Counts (bin, row, column) without the sample, one array for each frame.
        frames: The same with the sample.
        experiment: Gives the materials' names and the regions.
        instrument: Adds its seam and known defects.
        settings: As read back. With the two above, the objects found are matched to the materials, and
            the images are corrected for dead time and pile-up, and decomposed.
        regions: By name, as `"x=10:50,y=0:40"`, `"x=60,y=80,r=10"`, or the name of a mask image or an
            ImageJ ROI file; x is the column. By default the experiment's, or else they are found.
        contrast: The two regions to compare. By default the experiment's pair, or the first two.
        reject_counter_errors: Whether to leave out corrupted counts. By default as the experiment says.
        per_frame: Also give the images of each sample frame, as the result's `frames`.

    Returns:
        The `Analysis`.

    Raises:
        InputError: The frames are no counts or differ in shape, or a region is wrong.
    """
    loaded = None if experiment is None else load_experiment(experiment)
    config = None if instrument is None else load_instrument(instrument)
    scope = _scope(loaded, config, settings, regions, contrast)
    reject = _rejects(reject_counter_errors, loaded)
    if per_frame:  # they are read twice
        flats = list(flats)
        frames = list(frames)
    result = analyze_stacks(flats, frames, scope, config, reject=reject)
    singly = ([frame] for frame in frames)
    pictures = tuple(pictures_of_each(flats, singly, scope, result, reject=reject)) if per_frame else ()
    return Analysis(**vars(result), simulated=bool(config and config.is_simulated), frames=pictures)


def analyze_files(
    *,
    low: Files = (),
    high: Files = (),
    frames: Files = (),
    flat_low: Files = (),
    flat_high: Files = (),
    flats: Files = (),
    linear: bool = False,
    experiment: ExperimentLike | None = None,
    regions: Regions = None,
    contrast: Contrast = None,
    reject_counter_errors: bool | None = None,
    raw_shape: tuple[int, int] = pixirad.RAW_SHAPE,
    raw_header: int | None = None,
    dataset: str = "",
    bin_order: BinOrder | None = None,
    pixel_um: float | None = None,
    out: str | Path | None = None,
    per_frame: bool = False,
) -> Analysis:
    """Analyse TIFF, HDF5 or raw files.

    Each set of files is a name, a pattern, or a list of them. `FILE::PATH` names a dataset in an HDF5 file.

    Args:
        low: Sample images of the low bin.
        high: Sample images of the high bin.
        frames: In place of those two, sample images of both bins in turn.
        flat_low: Flats of the low bin.
        flat_high: Flats of the high bin.
        flats: In place of those two, flats of both bins in turn.
        linear: The images are attenuation already, and need no flats.
        experiment: Gives the materials' names and the regions.
        regions: By name, as `"x=10:50,y=0:40"`, `"x=60,y=80,r=10"`, or the name of a mask image or an
            ImageJ ROI file; x is the column. By default the experiment's, or else they are found.
        contrast: The two regions to compare. By default the experiment's pair, or the first two.
        reject_counter_errors: Whether to leave out corrupted counts. By default as the experiment says.
        raw_shape: Lines, and values in a line, of a raw image.
        raw_header: Bytes before each raw image. By default 0 or 24, whichever fits the file's size.
        dataset: The path of the images in each HDF5 file. By default they are found.
        bin_order: "low-first", the default, or "high-first", in the files that hold both bins.
        pixel_um: The pixel size at the sample, for the TIFF files.
        out: A folder for analyze.h5, analyze.html and the images as TIFF.
        per_frame: Also write there a stack of each image, with a page for each frame or projection.

    Returns:
        The `Analysis`.

    Raises:
        InputError: A file cannot be read, or the sets do not fit together.
    """
    sample_files = _file_set(low, high, frames, flats=False)
    flat_files = _file_set(flat_low, flat_high, flats, flats=True)
    _check_file_sets(sample_files, flat_files, linear=linear, bin_order=bin_order)
    if min(raw_shape) < 1 or (raw_header or 0) < 0 or not (pixel_um is None or 1e-3 <= pixel_um < math.inf):
        raise InputError("--raw-shape and --pixel-um must be positive, and --raw-header not negative")
    _check_out(out, per_frame)
    if linear and per_frame:
        raise InputError("--per-frame is for counts; with --linear, give one image of each bin at a time")
    importer = Importer(RawFormat(raw_shape, raw_header), dataset, bin_order)
    loaded = None if experiment is None else load_experiment(experiment)
    if linear:
        given, pair = _selection(regions, contrast, loaded)
        images = importer.mean_attenuation(sample_files)
        check_regions(given, images.shape, "regions")
        result = Analysis(**vars(analysis.analyze_attenuation(images, pair, given)))
        result = result if given else replace(result, warnings=("no CNR: give two regions with --roi",))
    else:
        flat_frames, sample_frames = importer.counts(flat_files, sample_files)
        scope = _scope(loaded, None, None, regions, contrast)
        reject = _rejects(reject_counter_errors, loaded)
        result = Analysis(**vars(analyze_stacks(flat_frames, sample_frames, scope, None, reject=reject)))
    result = replace(result, warnings=(*importer.warnings, *result.warnings), pixel_um=pixel_um)
    names = [source.path.name for source in sample_files.sources]
    source = ", ".join(names[:4]) + (", …" if names[4:] else "")
    summary = {"source": source, "pixel_um": pixel_um, "linear": linear}
    _save(out, Header("analyze", loaded, None), summary, result)
    if per_frame and out is not None:
        flat_frames, sample_frames = importer.counts(flat_files, sample_files)
        singly = ([frame] for frame in sample_frames)
        series = pictures_of_each(flat_frames, singly, scope, result, reject=reject)
        write_frame_stacks(Path(out), series, result.sample_frames, pixel_um)
    return result


def _file_set(low: Files, high: Files, both: Files, *, flats: bool) -> FileSet:
    def sources(files: Files) -> list[ImageFile]:
        return expand([files] if isinstance(files, str | Path) else files)

    files = FileSet(sources(low), sources(high), sources(both), flats)
    if bool(files.low) != bool(files.high) or (files.low and files.both):
        options = ("flat-low", "flat-high", "flats") if flats else ("low", "high", "frames")
        raise InputError("give --{} and --{} together, or --{} alone".format(*options))
    return files


def _check_file_sets(sample: FileSet, flats: FileSet, *, linear: bool, bin_order: str | None) -> None:
    if not sample.sources:
        raise InputError("nothing to analyse: give a run file, --low and --high, or --frames")
    if linear and flats.sources:
        raise InputError("--linear images take no flats")
    if not linear and not flats.sources:
        raise InputError(
            "counts need flats (--flat-low and --flat-high, or --flats); for attenuation images add --linear"
        )
    if bin_order not in (None, *get_args(BinOrder)):
        raise InputError(f"--bin-order: {bin_order!r} is not one of {', '.join(get_args(BinOrder))}")
    if bin_order and not (sample.both or flats.both):
        raise InputError("--bin-order is for files that hold both bins, given with --frames or --flats")
