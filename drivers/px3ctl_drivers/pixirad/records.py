"""The driver's options, and the records of ADPixirad and NDStdArrays that it uses."""

from __future__ import annotations

from px3ctl_drivers.channels import EpicsOptions, RecordName
from px3ctl_drivers.pixirad_common.options import BoxAddress, DetectorOptions


class PixiradOptions(DetectorOptions, EpicsOptions):
    camera: RecordName
    image: RecordName
    host: BoxAddress | None = None
    """Only for arming the box's own alarms, which the IOC cannot."""
    content_tests: bool = True


# FrameType
ONE_COLOUR = 0
TWO_COLOURS = 2
TWICE_EXPOSED = (3, 5)
# TriggerMode
INTERNAL = 0
# HVMode
AUTOMATIC_BIAS = 1

THRESHOLDS = {
    "HitThreshold": "HitThresholdActual_RBV",
    "Threshold1": "ThresholdActual1_RBV",
    "Threshold2": "ThresholdActual2_RBV",
}
ARRAY_SIZES = ("ArraySize0_RBV", "ArraySize1_RBV", "ArraySize2_RBV")
CLIMATE = {
    "sensor_c": "TemperatureActual",
    "hot_side_c": "HotTemperature_RBV",
    "air_c": "BoxTemperature_RBV",
    "humidity_percent": "BoxHumidity_RBV",
    "bias_v": "HVActual_RBV",
}
STATUS = (*CLIMATE.values(), "PeltierPower_RBV", "HVCurrent_RBV")
"""Filled from the box's status datagrams, and processed only when their value changes."""
CLOCK = "ArrayRate_RBV"
"""Processed once a second."""
HEALTH = (*STATUS, CLOCK, "CoolingStatus_RBV", "CoolingState_RBV", "HVValue_RBV", "HVState_RBV", "HVMode_RBV")
ECHO = "SyncOutPolarity"
"""Writing its own value to it sends the box a command that changes nothing."""
SPEED = "UDPSpeed_RBV"
NOTE = "UDPSpeed_RBV.DESC"
"""Text that every client can read, and that a restart of the IOC wipes."""
THROTTLE = "MaxByteRate_RBV"


def _with_readbacks(*names: str) -> list[str]:
    return [name + suffix for name in names for suffix in ("", "_RBV")]


CAMERA = (
    *_with_readbacks("Acquire", "AcquireTime", "AcquirePeriod", "NumImages", "ArrayCallbacks"),
    *_with_readbacks("CountMode", "FrameType", "TriggerMode", "Temperature", ECHO, *THRESHOLDS),
    *THRESHOLDS.values(),
    *HEALTH,
    SPEED,
    NOTE,
    "CoolingState",
    "HVState",
    "HVValue",
    "AutoCalibrate",
    "ArrayCounter_RBV",
    "NumImagesCounter_RBV",
    "MaxSizeX_RBV",
    "MaxSizeY_RBV",
    "Model_RBV",
    "PortName_RBV",
)
IMAGE = (
    "ArrayData",
    "UniqueId_RBV",
    "NDArrayPort_RBV",
    *ARRAY_SIZES,
    *_with_readbacks("EnableCallbacks", "MinCallbackTime"),
)
