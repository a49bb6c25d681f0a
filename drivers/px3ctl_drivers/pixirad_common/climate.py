"""The box's readings, and the rules that they must meet."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from px3ctl import pixirad
from px3ctl.errors import DeviceError
from px3ctl.hal import Check
from px3ctl_drivers.pixirad_common.options import DetectorOptions

_DRIEST_PERCENT = -2.0  # a humidity sensor's offset can take it a little below zero
_BIAS_TOLERANCE = 0.1


@dataclass(frozen=True)
class Climate:
    sensor_c: float
    hot_side_c: float
    air_c: float
    humidity_percent: float
    bias_v: float

    @property
    def dew_point_c(self) -> float:
        """By the Magnus formula. Dry air has none: minus infinity."""
        if self.humidity_percent <= 0:
            return -math.inf
        magnus = math.log(self.humidity_percent / 100) + _magnus(self.air_c)
        return 243.12 * magnus / (17.62 - magnus)

    def humidity_with_dew_at(self, temperature_c: float) -> float:
        """The relative humidity of the box's air, in %, at which dew forms at this temperature."""
        return 100 * math.exp(_magnus(temperature_c) - _magnus(self.air_c))

    def has_bias(self, wanted_v: float) -> bool:
        return abs(self.bias_v - wanted_v) <= _BIAS_TOLERANCE * wanted_v

    @property
    def is_plausible(self) -> bool:
        temperatures_c = (self.sensor_c, self.hot_side_c, self.air_c)
        in_range = all(-100 < temperature_c < 150 for temperature_c in temperatures_c)
        return in_range and _DRIEST_PERCENT <= self.humidity_percent <= 110 and math.isfinite(self.bias_v)


def _magnus(temperature_c: float) -> float:
    return 17.62 * temperature_c / (243.12 + temperature_c)


class NoReadings(DeviceError):
    """The state of the detector is unknown."""

    def as_check(self) -> Check:
        cause, _, remedy = str(self).partition("; ")
        return Check("readings", False, f"unknown: {cause}", remedy)


def dampness_checks(climate: Climate, options: DetectorOptions, sensor_c: float) -> list[Check]:
    """Whether the box is dry enough for a sensor at `sensor_c`."""
    dew_point_c = climate.dew_point_c
    return [
        Check(
            "humidity",
            climate.humidity_percent <= options.max_humidity_percent,
            f"{climate.humidity_percent:.2f} %",
            f"dry the box to {options.max_humidity_percent:g} % (detector.options.max_humidity_percent)",
        ),
        Check(
            "dew point",
            sensor_c >= dew_point_c + options.dew_margin_c,
            f"{dew_point_c:.1f} °C" if math.isfinite(dew_point_c) else "none: the air is dry",
            f"keep the sensor {options.dew_margin_c:g} °C above it: flush with dry air, or cool less",
        ),
    ]


def hot_side_check(climate: Climate) -> Check:
    return Check(
        "hot side",
        climate.hot_side_c < pixirad.HOT_SIDE_LIMIT_C,
        f"{climate.hot_side_c:.1f} °C",
        f"it must stay below {pixirad.HOT_SIDE_LIMIT_C:g} °C: check the chiller",
    )


def climate_checks(climate: Climate, options: DetectorOptions) -> list[Check]:
    """Whether the climate allows an acquisition."""
    cold_enough = Check(
        "temperature",
        climate.sensor_c <= options.max_temperature_c,
        f"{climate.sensor_c:.1f} °C",
        f"cool it to {options.max_temperature_c:g} °C (detector.options.max_temperature_c) "
        "with px3ctl cool-detector",
    )
    return [cold_enough, *dampness_checks(climate, options, climate.sensor_c)]


def may_power_off(climate: Climate, options: DetectorOptions) -> bool:
    above_dew_c = climate.dew_point_c + options.dew_margin_c
    return climate.sensor_c > max(options.power_off_above_c, above_dew_c)


def climate_readings(climate: Climate | None, options: DetectorOptions) -> dict[str, object]:
    """For `px3ctl status`. Without recent readings each is None, which stands for unknown."""
    return {
        "temperature_c": climate and climate.sensor_c,
        "hot_side_c": climate and climate.hot_side_c,
        "humidity_percent": climate and climate.humidity_percent,
        "dew_point_c": climate and climate.dew_point_c,
        "bias_v": climate and climate.bias_v,
        "safe_to_power_off": climate and may_power_off(climate, options),
    }


def require(checks: Iterable[Check]) -> None:
    """Raise DeviceError for the first check that has failed."""
    for check in checks:
        if not check.ok:
            raise DeviceError(f"detector {check.name}: {check.detail}; {check.remedy}")
