"""Whether cooling, humidity and bias allow an acquisition."""

from __future__ import annotations

from collections.abc import Mapping

from px3ctl.hal import Check
from px3ctl_drivers.channels import Reading
from px3ctl_drivers.pixirad.records import PixiradOptions

COOLING_STATUS = (
    "OK",
    "Dew Pt Warning",
    "Dew Pt Error",
    "T Hot Warning",
    "T Hot Error",
    "T Cold Warning",
    "T Cold Error",
)
_AUTO = 1  # HVMode
_BIAS_TOLERANCE = 0.1


def cooling_status(readings: Mapping[str, Reading]) -> str:
    index = readings["CoolingStatus_RBV"].value
    return COOLING_STATUS[index] if index < len(COOLING_STATUS) else f"Error {index}"


def bias_is_stuck(readings: Mapping[str, Reading]) -> bool:
    """In Auto mode the bias is applied only while acquiring, when the detector reports nothing."""
    wanted, actual = readings["HVValue_RBV"].value, readings["HVActual_RBV"].value
    held_on = readings["HVMode_RBV"].value != _AUTO and readings["HVState_RBV"].value == 1
    return bool(held_on and not abs(actual - wanted) <= _BIAS_TOLERANCE * wanted)


def health_checks(readings: Mapping[str, Reading], options: PixiradOptions) -> list[Check]:
    if not readings["TemperatureActual"].valid:
        remedy = "check the detector's power, and that its UDP status packets reach the IOC"
        return [Check("cooling", False, "the IOC has had no temperature reading", remedy)]
    cold, humidity, dew_point = (
        readings[name].value for name in ("TemperatureActual", "BoxHumidity_RBV", "DewPoint_RBV")
    )
    status, cooling = cooling_status(readings), readings["CoolingState_RBV"].value == 1
    return [
        Check(
            "cooling",
            cooling and "Error" not in status,
            f"{'on' if cooling else 'off'}, status {status}",
            "check the chiller and the dry air, then set CoolingState to On",
        ),
        Check(
            "temperature",
            cold <= options.max_temperature_c,
            f"{cold:.1f} °C",
            f"wait for cooling to {options.max_temperature_c:g} °C (detector.options.max_temperature_c)",
        ),
        Check(
            "humidity",
            humidity <= options.max_humidity_percent,
            f"{humidity:.2f} %",
            f"dry the box to {options.max_humidity_percent:g} % (detector.options.max_humidity_percent)",
        ),
        # Not left to the IOC, whose temperature warnings hide its dew-point error. At 0 % it gives NaN.
        Check(
            "dew point",
            humidity == 0 or cold >= dew_point + options.dew_margin_c,
            f"{dew_point:.1f} °C",
            f"keep the sensor {options.dew_margin_c:g} °C above it: flush with dry air, or cool less",
        ),
        _check_bias(readings),
    ]


def _check_bias(readings: Mapping[str, Reading]) -> Check:
    wanted, actual = readings["HVValue_RBV"].value, readings["HVActual_RBV"].value
    if wanted <= 0:
        return Check("bias", False, "set to 0 V", "set HVValue")
    if readings["HVMode_RBV"].value == _AUTO:
        return Check("bias", True, f"{wanted:g} V while acquiring")
    if not readings["HVState_RBV"].value:
        return Check("bias", False, "off", "set HVState to On, or HVMode to Auto")
    remedy = "write another HVValue and then this one again, or use SystemReset"
    return Check("bias", not bias_is_stuck(readings), f"{actual:.0f} V of {wanted:g} V", remedy)
