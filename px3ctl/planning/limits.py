"""The limits of every plan: power, focus, count rate, counter depth, and the voltages and thresholds."""

from __future__ import annotations

import math

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.search import Pinned
from px3ctl.config.settings import FOCI, Focus, Settings, SourceSettings
from px3ctl.errors import LimitError
from px3ctl.physics.grid import Floats
from px3ctl.planning.model import Model
from px3ctl.planning.plan import FieldOfView
from px3ctl.planning.rates import Rates

MAX_POINTS = 10_000_000
BLURS_IN_FEATURE = 3  # a feature of fewer loses contrast
MILLISECOND = 0.001
"""Exposures are whole multiples of it."""
_AROUND_EDGES_KEV = 12


def whole_ms(seconds: Floats) -> Floats:
    return np.asarray(np.floor(seconds / MILLISECOND + 1e-6) * MILLISECOND)


class Limits:
    """What the instrument and the experiment together allow.

    Attributes:
        foci: Those allowed, the finest first.
        ceiling: The most counts that a planned flat may reach.
    """

    def __init__(self, experiment: Experiment, config: InstrumentConfig) -> None:
        self.experiment = experiment
        self.config = config
        self.search = search = experiment.search
        self.source = config.source
        self.detector = config.detector
        self.ceiling = count_ceiling(config)
        origin = f"{experiment.origin}: search"
        spots = self.source.spot_um
        self.foci = [
            focus
            for focus in FOCI
            if search.focus in (None, focus) and spots[focus] <= (search.max_spot_um or math.inf)
        ]
        if not self.foci:
            sizes = ", ".join(f"{focus} {size:g}" for focus, size in spots.items())
            raise LimitError(f"{origin}.max_spot_um: no allowed focus is that small ({sizes} µm)")
        self._default_foci = self._sharp_foci(experiment, config)
        if (
            search.current_ua
            and not self.source.min_current_ua <= search.current_ua <= self.source.max_current_ua
        ):
            raise LimitError(
                f"{origin}.current_ua: {search.current_ua} is outside the tube's "
                f"{self.source.min_current_ua} to {self.source.max_current_ua} µA"
            )
        if search.count_level and search.count_level > self.ceiling:
            raise LimitError(
                f"{origin}.count_level: {search.count_level:g} leaves no headroom below the counter depth; "
                f"the most is {self.ceiling:.0f}"
            )
        if search.exposure_s:
            try:
                self.detector.check_exposure(search.exposure_s)
            except LimitError as error:
                raise LimitError(f"{origin}: {error}") from None

    def _sharp_foci(self, experiment: Experiment, config: InstrumentConfig) -> list[Focus]:
        """Unless the experiment asks for a focus, or for a power that needs one, those that do not blur."""
        search = self.search
        if search.focus or search.max_spot_um or search.model == "paper":
            return self.foci
        sharp = [focus for focus in self.foci if is_sharp(experiment, config, focus)]
        asked_kv = max(search.voltage_kv) if search.voltage_kv else self.source.min_voltage_kv
        asked_w = asked_kv * (search.current_ua or 0) / 1000
        return sharp if asked_w <= max(self.source.power_w[focus] for focus in sharp) else self.foci

    @property
    def power_w(self) -> float:
        return self._power_of(self._default_foci)

    def _power_of(self, foci: list[Focus]) -> float:
        return min(max(self.source.power_w[focus] for focus in foci), self.search.max_power_w or math.inf)

    def allows(self, voltage_kv: int) -> bool:
        return (
            voltage_kv * (self.search.current_ua or self.source.min_current_ua) <= 1000 * self.power_w + 1e-6
        )

    def focus(self, voltage_kv: int, current_ua: int) -> Focus:
        """The pinned focus, or else the finest that carries the power."""
        if (pinned := self.experiment.settings) and pinned.focus:
            return pinned.focus
        power_w = SourceSettings(voltage_kv, current_ua).power_w
        return next(
            (focus for focus in self.foci if power_w <= self.source.power_w[focus] + 1e-9), self.foci[-1]
        )

    def highest_current(self, voltage_kv: int, rates: Rates) -> tuple[int, str]:
        """In µA, and the limit that binds it."""
        if self.search.current_ua:
            return self.search.current_ua, "none"
        dead = self.detector.max_dead_fraction
        bounds = {
            "current": self.source.max_current_ua,
            "power": 1000 * self._power_of(self.foci) / voltage_kv,
            "focus": 1000 * self.power_w / voltage_kv,
            "count rate": dead / (1 - dead) / max(rates.busy, 1e-300),
        }
        limit = min(bounds, key=lambda name: bounds[name])
        return max(math.floor(bounds[limit] + 1e-9), self.source.min_current_ua), limit

    def check_depth(self, level: float, field: str) -> None:
        """Refuse flats of this many counts, blaming a field of the experiment."""
        if level > self.ceiling * (1 + 1e-9):
            raise LimitError(
                f"{self.experiment.origin}: {field}: the flats would reach {level:.0f} counts, leaving no "
                f"headroom below the counter depth (the most is {self.ceiling:.0f}); shorten exposure_s or "
                "lower current_ua"
            )

    def pinned_settings(self, pinned: Pinned, model: Model) -> Settings:
        """The `[settings]` table, completed.

        Raises:
            LimitError: They exceed a limit.
        """
        settings = Settings(
            **pinned.model_dump(exclude={"modality", "focus", "count_mode"}),
            focus=self.focus(pinned.voltage_kv, pinned.current_ua),
            count_mode=model.mode,
        )
        try:
            self._check(settings)
        except LimitError as error:
            raise LimitError(f"{self.experiment.origin}: settings: {error}") from None
        self.check_depth(model.counts_at(settings, [])[0].max(), "settings")
        return settings

    def _check(self, settings: Settings) -> None:
        search = self.search
        power_w = settings.source.power_w
        self.config.check(settings)
        if power_w > (search.max_power_w or math.inf) + 1e-9:
            raise LimitError(f"{power_w:g} W exceeds search.max_power_w = {search.max_power_w:g}")
        if self.source.spot_um[settings.focus] > (search.max_spot_um or math.inf):
            raise LimitError(
                f"the {settings.focus} focus exceeds search.max_spot_um = {search.max_spot_um:g}"
            )
        if settings.high_kev >= settings.voltage_kv:
            raise LimitError(
                f"high_kev = {settings.high_kev:g} leaves the high bin empty at {settings.voltage_kv} kV"
            )


def count_ceiling(config: InstrumentConfig) -> float:
    return config.detector.max_count * config.detector.count_headroom


def at_voxels(experiment: Experiment, config: InstrumentConfig) -> InstrumentConfig:
    """The instrument with pixels as large as the scan's voxels, for judging a focus."""
    binning = experiment.scan.binning
    detector = config.detector.model_copy(update={"pixel_um": config.detector.pixel_um * binning})
    return config.model_copy(update={"detector": detector})


def is_sharp(experiment: Experiment, config: InstrumentConfig, focus: Focus) -> bool:
    """Whether a focus blurs neither the pixel nor the smallest feature. The finest always passes."""
    view = FieldOfView.of(config, focus)
    is_finest = config.source.spot_um[focus] == min(config.source.spot_um.values())
    return is_finest or view.blur_um <= min(view.pixel_um, smallest_feature_um(experiment) / BLURS_IN_FEATURE)


def smallest_feature_um(experiment: Experiment) -> float:
    """The smallest one in a matrix. The thickness of a plate or a stripe is no size in the image."""
    sample = experiment.sample
    if sample.matrix is None or sample.shape == "slabs":
        return math.inf
    return 1000 * min(layer.thickness_mm for layer in sample.materials.values())


def search_axes(
    experiment: Experiment, config: InstrumentConfig, *, from_floor: bool = False
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The voltages and thresholds to try, checked against the instrument.

    Default thresholds lie around the K-edges. With `from_floor` they go on down to the detector's lowest,
    where plain absorption is often far stronger.
    """
    search, source, detector = experiment.search, config.source, config.detector
    voltages = search.voltage_kv or tuple(range(source.min_voltage_kv, source.max_voltage_kv + 1, 10))
    thresholds = search.threshold_kev or _default_thresholds(experiment, config, voltages[-1], from_floor)
    for field, values, low, high, unit in (
        ("voltage_kv", voltages, source.min_voltage_kv, source.max_voltage_kv, "kV"),
        ("threshold_kev", thresholds, detector.min_threshold_kev, detector.max_threshold_kev, "keV"),
    ):
        if outside := [value for value in values if not low <= value <= high]:
            raise LimitError(
                f"{experiment.origin}: search.{field}: {outside[0]:g} is outside the instrument's "
                f"{low:g} to {high:g} {unit}"
            )
    if np.diff(thresholds).min() < 0.1 - 1e-9:
        raise LimitError(f"{experiment.origin}: search.threshold_kev: steps under 0.1 keV cannot be set")
    points = len(voltages) * math.comb(len(thresholds), 2)
    if points > MAX_POINTS:
        raise LimitError(f"{experiment.origin}: search: {points} points exceed the limit of {MAX_POINTS}")
    return voltages, thresholds


def _default_thresholds(
    experiment: Experiment, config: InstrumentConfig, voltage_kv: int, from_floor: bool
) -> tuple[float, ...]:
    """Around the K-edges that the tube reaches; without any, from the detector's floor."""
    low = config.detector.min_threshold_kev
    high = min(config.detector.max_threshold_kev, voltage_kv - 1)
    # An edge just past the highest threshold still lies between the bins, as far as they can tell.
    highest_edge = min(config.detector.max_threshold_kev + 2, voltage_kv - 3)
    found = experiment.sample.k_edges(low + 2, highest_edge, experiment.compared)
    edges = [edge.energy_kev for edge in found] or [low, low + 18]
    bottom = math.ceil(low if from_floor else max(edges[0] - _AROUND_EDGES_KEV, low))
    top = math.floor(min(edges[-1] + _AROUND_EDGES_KEV, high))
    return tuple(map(float, range(bottom, max(top, bottom + 1) + 1)))
