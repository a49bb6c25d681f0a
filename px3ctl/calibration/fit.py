"""One joint fit of the physical model to the spectrum, the absorbance curves and the linearity series."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from px3ctl.calibration.least_squares import Guess, curve, fit
from px3ctl.calibration.noise import fit_noise, fit_spacing, threshold_dispersion_kev
from px3ctl.calibration.readings import PointReading, read_all
from px3ctl.calibration.schedule import Schedule
from px3ctl.config.calibration import (
    PARAMETER_LABELS,
    ROUGH_FIT,
    SHARES,
    CalibratedRange,
    Calibration,
    Curve,
    Estimate,
    MaterialFit,
    ThresholdScan,
)
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.errors import FrameError
from px3ctl.physics.counter import NOMINAL_OVERLAP_SHARE, nominal_dead_time_s
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.response import NOMINAL_CLOUD_UM, NOMINAL_SIGMA_KEV
from px3ctl.physics.sensor import CLOUD_RANGE_UM
from px3ctl.planning.calibrated import Parameters
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.rates import Pairs
from px3ctl.processing.bad_pixels import DEFECTIVE
from px3ctl.processing.open_beam import drift_warnings
from px3ctl.radiography.points import ReadPoint, SampleRegions

# Floors on the errors: averaging 100 000 pixels gives a precision that no model of a tube deserves.
_SPECTRUM_FLOOR = 0.01
_ABSORBANCE_FLOOR = 0.001
_ABSORBANCE_RELATIVE_FLOOR = 0.003
_LINEARITY_FLOOR = 0.001
_PILE_UP_FLOOR = 0.03  # of the departure from proportion
# Softer windows hold mostly fragments of charge, which the response knows least. They would pull the fit away
# from the K-edge, so they only correct the spectrum.
_FIT_FROM_KEV = 15.0
_FEWEST_WINDOWS = 8
_BEYOND_USE = 1.7
_FEWEST_CURRENTS = 3
_AMOUNT = Guess(1.0, 0.05, 20.0)


@dataclass(frozen=True)
class Observables:
    spectrum: Floats
    """The open beam's counts in each window."""
    absorbance: Floats
    """Shape (material, window); NaN where there are too few counts."""
    linearity: Floats
    """Counts per second as the current changes: shape (threshold pair, bin, current)."""

    def flattened(self) -> Floats:
        return np.concatenate([self.spectrum, self.absorbance.ravel(), self.linearity.ravel()])


class Problem:
    """What was measured, and what the model predicts for it.

    Args:
        windows: The threshold scan, in ascending order.
        linearity: For each of some threshold pairs, the readings at the same series of currents.
        layers: The material in each region of the readings.
    """

    def __init__(
        self,
        experiment: Experiment,
        config: InstrumentConfig,
        windows: list[PointReading],
        linearity: list[list[PointReading]],
        layers: list[Layer],
    ) -> None:
        self.experiment = experiment
        self.config = config
        self.materials = len(layers)
        self.windows = windows
        self.currents_ua = np.array([reading.actual.current_ua for reading in linearity[0]], dtype=float)
        self._absorbance = np.reshape(
            [layer.absorbance_spectrum() for layer in layers], (-1, ENERGY_KEV.size)
        )
        settings = [reading.actual for reading in (*windows, *(r for series in linearity for r in series))]
        self._pairs = Pairs.listed([s.low_kev for s in settings], [s.high_kev for s in settings])
        self._current_ua = np.array([s.current_ua for s in settings], dtype=float)
        self._exposure_s = np.array([s.exposure_s for s in settings[: len(windows)]])
        self.measured, self.error = _observed(windows, linearity, self.currents_ua)
        self.used = np.isfinite(self.measured.flattened()) & (self.error.flattened() > 0)
        is_fitted = np.array([reading.actual.high_kev > _FIT_FROM_KEV + 0.5 for reading in windows])
        if is_fitted.sum() >= _FEWEST_WINDOWS:
            self.used[: len(windows) * (1 + len(layers))] &= np.tile(is_fitted, 1 + len(layers))

    def model(self, parameters: Parameters) -> PhysicalModel:
        return PhysicalModel(self.experiment, self.config, self.windows[0].actual.count_mode, parameters)

    def predict(self, parameters: Parameters, amounts: Floats) -> Observables:
        """`amounts` scales each material's absorbance."""
        model = self.model(parameters)
        absorbance = amounts[:, None] * self._absorbance + model.container
        transmissions = np.exp(-np.vstack([np.zeros_like(ENERGY_KEV), absorbance]))
        rates = model.rates(self.windows[0].actual.voltage_kv, self._pairs, transmissions)
        per_second = np.maximum(rates.counts(self._current_ua, 1.0), 1e-30)

        scan = per_second[:, 0, : len(self.windows)] * self._exposure_s
        linearity = per_second[0, :, len(self.windows) :].reshape(2, -1, self.currents_ua.size).swapaxes(0, 1)
        # Only the shape of each series counts; the spectrum sets the level.
        weight = linearity / self.error.linearity**2
        level = (weight * self.measured.linearity).sum(axis=-1) / (weight * linearity).sum(axis=-1)
        return Observables(scan[0], np.log(scan[0] / scan[1:]), linearity * level[..., None])

    def residuals(self, predicted: Observables) -> Floats:
        difference = predicted.flattened() - self.measured.flattened()
        return np.asarray(difference[self.used] / self.error.flattened()[self.used])


def _observed(
    windows: list[PointReading], linearity: list[list[PointReading]], currents_ua: Floats
) -> tuple[Observables, Observables]:
    """The measured values and their errors. Raises FrameError if there is next to nothing."""
    spectrum = np.array([reading.level[0] for reading in windows])
    rates = np.array([[r.level / r.actual.exposure_s for r in series] for series in linearity]).swapaxes(1, 2)
    if not (np.isfinite(spectrum).all() and spectrum.max() > 0.01 and rates[0].sum(axis=0).min() > 0):
        raise FrameError("the flats hold almost no counts; is the beam blocked, or the sensor unbiased?")
    spectrum_error = np.hypot(
        _SPECTRUM_FLOOR * np.hypot(spectrum, 0.1 * spectrum.max()),
        [reading.level_error[0] for reading in windows],
    )

    transmission = np.array([reading.transmission[:, 0] * reading.enough[:, 0] for reading in windows]).T
    absorbance = -np.log(transmission)
    statistical = np.array([reading.transmission_error[:, 0] for reading in windows]).T / transmission
    floor = np.hypot(_ABSORBANCE_FLOOR, _ABSORBANCE_RELATIVE_FLOOR * absorbance)

    noise = np.array([[r.level_error / r.actual.exposure_s for r in series] for series in linearity])
    per_ua = rates / currents_ua
    departure = (per_ua - per_ua.mean(axis=-1, keepdims=True)) * currents_ua
    rate_floor = np.hypot(_LINEARITY_FLOOR * rates, _PILE_UP_FLOOR * departure)
    return (
        Observables(spectrum, absorbance, rates),
        Observables(spectrum_error, np.hypot(statistical, floor), np.hypot(noise.swapaxes(1, 2), rate_floor)),
    )


@dataclass(frozen=True)
class _Solution:
    model: PhysicalModel
    estimates: dict[str, Estimate]
    amounts: list[Estimate]
    at_bound: tuple[str, ...]
    chi_square: float
    predicted: Observables


def fit_calibration(
    experiment: Experiment,
    config: InstrumentConfig,
    schedule: Schedule,
    layout: SampleRegions,
    read: ReadPoint,
) -> Calibration:
    """The calibration that the schedule's points give, before it has checked itself.

    Raises:
        FrameError: If the flats hold almost no counts.
    """
    points = (read(index) for index in range(len(schedule.points)))
    readings, counter_errors = read_all(points, layout, config.detector.max_count)
    windows, linearity, noise = schedule.group(readings)
    layers = [layout.path(experiment.sample, name) for name in layout.regions]
    problem = Problem(experiment, config, windows, linearity, layers)
    solution = _solve(problem)
    # Somewhat beyond the fitted count-rate limit, or beyond a current that the experiment fixes.
    limit_ua = solution.model.count_rate_limit_ua(windows[0].actual.voltage_kv)
    fixed_ua = experiment.settings.current_ua if experiment.settings else experiment.search.current_ua
    highest_ua = _BEYOND_USE * max(limit_ua, fixed_ua or 0)
    if (problem.currents_ua > highest_ua).any():
        # No formula holds at any rate, so the fit is repeated on the currents that plans can use.
        highest_ua = max(highest_ua, np.unique(problem.currents_ua)[:_FEWEST_CURRENTS].max())
        linearity = [[r for r in series if r.actual.current_ua <= highest_ua] for series in linearity]
        problem = Problem(experiment, config, windows, linearity, layers)
        solution = _solve(problem)
    unsaturated = [reading for reading in readings if reading.actual.current_ua <= highest_ua]

    low_kev = np.array([reading.actual.low_kev for reading in windows])
    high_kev = np.array([reading.actual.high_kev for reading in windows])
    centres = (low_kev + high_kev) / 2
    dose_uas = np.array([reading.actual.current_ua * reading.actual.exposure_s for reading in windows])
    sides = problem.measured, problem.error, solution.predicted
    table = config.detector.response
    spacing_s = fit_spacing(unsaturated)
    return Calibration(
        format_version=2,
        created=datetime.now().astimezone().isoformat(timespec="seconds"),
        instrument=config.name,
        simulated=config.is_simulated,
        conditions=_conditions(schedule, config, unsaturated),
        response_table=table.fingerprint if table else None,
        **solution.estimates,
        at_bound=solution.at_bound,
        reduced_chi_square=solution.chi_square,
        spectrum=curve(centres, *(side.spectrum / (high_kev - low_kev) / dose_uas for side in sides)),
        linearity=curve(problem.currents_ua, *(side.linearity[0].sum(axis=0) for side in sides)),
        pile_up=_pile_up_curves(problem.currents_ua, linearity, sides),
        materials={
            name: MaterialFit(
                layer=experiment.sample.paths[name],
                scale=solution.amounts[row],
                absorbance=curve(centres, *(side.absorbance[row] for side in sides)),
            )
            for row, name in enumerate(layout.regions)
        },
        scan=_scan(experiment, windows, list(layout.regions)),
        noise=fit_noise(noise, spacing_s),
        counter_error_share=counter_errors.share if counter_errors else 0.0,
        counter_errors_per_count=counter_errors.per_count if counter_errors else 0.0,
        spacing_s=spacing_s,
        threshold_dispersion_kev=threshold_dispersion_kev(read(0), layout.mask == 0, solution.model),
        defects=tuple((row, column) for row, column in np.argwhere(layout.mask & DEFECTIVE).tolist()),
        warnings=tuple(_warnings(solution, experiment, layout, windows)),
    )


def _guesses(problem: Problem) -> dict[str, Guess]:
    """Where the data hardly fix a parameter, its `spread` keeps it near the nominal value."""
    nominal = problem.predict(Parameters(), np.ones(problem.materials))
    flux = float(problem.measured.spectrum.sum() / nominal.spectrum.sum())
    mode = problem.windows[0].actual.count_mode
    dead_time_s = nominal_dead_time_s(mode)
    guesses = {
        "flux_scale": Guess(flux, flux / 30, flux * 30),
        "extra_aluminium_mm": Guess(0.0, -1.0, 10.0),
        "threshold_offset_kev": Guess(0.0, -8.0, 8.0),
        "dead_time_s": Guess(dead_time_s, 0.0, 2e-4, spread=2 * dead_time_s, unit=1e-6),
        "overlap_share": Guess(NOMINAL_OVERLAP_SHARE, 0.0, 1.0, spread=0.5),
        "plateau_share": Guess(0.1, 0.0, 1.0, spread=0.5),
    }
    if problem.config.detector.response is None:  # a table brings its own resolution and cloud
        guesses["resolution_sigma_kev"] = Guess(NOMINAL_SIGMA_KEV, 0.3, 8.0)
        guesses["cloud_sigma_um"] = Guess(NOMINAL_CLOUD_UM, *CLOUD_RANGE_UM, spread=6.0)
        if mode == "NPISUM":
            guesses["fullest_pixel_share"] = Guess(0.2, 0.0, 1.0, spread=0.5)
    return guesses


def _solve(problem: Problem) -> _Solution:
    guesses = _guesses(problem)

    def parameters(values: Floats) -> Parameters:
        return Parameters(**dict(zip(guesses, values.tolist(), strict=False)))

    def predict(values: Floats) -> Observables:
        return problem.predict(parameters(values), values[len(guesses) :])

    amounts = [_AMOUNT] * problem.materials
    result = fit(lambda values: problem.residuals(predict(values)), [*guesses.values(), *amounts])
    estimates = result.estimates()
    fitted = dict(zip(guesses, estimates, strict=False))
    return _Solution(
        model=problem.model(parameters(result.values)),
        estimates={"resolution_sigma_kev": Estimate(value=NOMINAL_SIGMA_KEV, uncertainty=None), **fitted},
        amounts=estimates[len(guesses) :],
        at_bound=tuple(name for name, ended in zip(guesses, result.at_bound, strict=False) if ended),
        chi_square=result.chi_square,
        predicted=predict(result.values),
    )


def _conditions(
    schedule: Schedule, config: InstrumentConfig, readings: list[PointReading]
) -> CalibratedRange:
    first = schedule.locator.settings
    currents = [reading.actual.current_ua for reading in readings]
    return CalibratedRange(
        voltage_kv=first.voltage_kv,
        current_ua=(min(currents), max(currents)),
        threshold_kev=(schedule.windows[0].settings.low_kev, schedule.windows[-1].settings.high_kev),
        count_mode=first.count_mode,
        focus=first.focus,
        source_detector_mm=config.geometry.source_detector_mm,
        shape=config.detector.frame_shape[1:],
    )


def _pile_up_curves(
    currents_ua: Floats, linearity: list[list[PointReading]], sides: tuple[Observables, ...]
) -> dict[str, Curve]:
    curves = {}
    for pair, series in enumerate(linearity):
        at = series[0].actual
        labels = f"{at.low_kev:.0f} to {at.high_kev:.0f} keV", f"above {at.high_kev:.0f} keV"
        for index, label in enumerate(labels):
            curves[label] = curve(currents_ua, *(side.linearity[pair, index] for side in sides))
    return curves


def _scan(experiment: Experiment, windows: list[PointReading], names: list[str]) -> ThresholdScan:
    """Counts add up over the windows, and the last high bin holds the rest."""
    per_second = np.array([reading.level / reading.actual.exposure_s for reading in windows])
    transmission = np.nan_to_num([reading.transmission for reading in windows], nan=1.0, posinf=1.0)

    def above(bins: Floats) -> tuple[float, ...]:
        parts = np.maximum(np.append(bins[:, 0], bins[-1, 1]), 0)
        return tuple(np.cumsum(parts[::-1])[::-1].tolist())

    return ThresholdScan(
        current_ua=windows[0].actual.current_ua,
        filters=experiment.beam.filters,
        container=experiment.sample.container,
        threshold_kev=(*(reading.actual.low_kev for reading in windows), windows[-1].actual.high_kev),
        open_per_s=above(per_second),
        behind_per_s={name: above(per_second * transmission[:, row]) for row, name in enumerate(names)},
    )


def _warnings(
    solution: _Solution, experiment: Experiment, layout: SampleRegions, windows: list[PointReading]
) -> Iterator[str]:
    yield from layout.warnings
    for name in solution.at_bound:
        if name not in SHARES:
            yield (
                f"the {PARAMETER_LABELS[name]} ran into a bound of the fit, "
                "so the count rate is held to its nominal limit too"
            )
    if solution.chi_square > ROUGH_FIT:
        yield f"the model fits poorly (reduced chi-square {solution.chi_square:.3g}); look at the plots"
    scanned_kev = windows[0].actual.low_kev, windows[-1].actual.high_kev
    if not layout.regions or not experiment.sample.k_edges(*scanned_kev, tuple(layout.regions)):
        yield "no K-edge was in the scan, so offset and resolution rest on the spectrum's shape alone"
    for name, amount in zip(layout.regions, solution.amounts, strict=True):
        if abs(amount.value - 1) > 0.1 + 3 * (amount.uncertainty or 0):
            yield f"the beam meets {amount.value:.2f} times the amount of {name} that is described"
    yield from drift_warnings(max((reading.drift for reading in windows), key=abs))
