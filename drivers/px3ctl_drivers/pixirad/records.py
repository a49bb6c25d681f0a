"""The driver's options, and the records of ADPixirad and NDStdArrays that it uses."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from px3ctl.config.schema import NonNegative, Number, Positive, Whole
from px3ctl_drivers.channels import EpicsOptions, RecordName


class PixiradOptions(EpicsOptions):
    camera: RecordName
    image: RecordName
    flip_rows: bool = False
    flip_columns: bool = False
    burst_s: Annotated[NonNegative, Field(le=5)] = 0.5
    retakes: Annotated[Whole, Field(ge=0, le=10)] = 3
    autocalibration_s: NonNegative = 10.0
    max_dark_share: Annotated[Positive, Field(le=1)] = 0.05
    max_temperature_c: Number = -18.0
    max_humidity_percent: Annotated[Positive, Field(le=100)] = 0.8
    dew_margin_c: NonNegative = 3.0
    power_off_above_c: Number = 10.0


ONE_COLOUR, TWO_COLOURS = 0, 2  # FrameType
INTERNAL = 0  # TriggerMode
THRESHOLDS = {
    "HitThreshold": "HitThresholdActual_RBV",
    "Threshold1": "ThresholdActual1_RBV",
    "Threshold2": "ThresholdActual2_RBV",
}
ARRAY_SIZES = ("ArraySize0_RBV", "ArraySize1_RBV", "ArraySize2_RBV")
HEALTH = (
    "CoolingStatus_RBV",
    "CoolingState_RBV",
    "TemperatureActual",
    "BoxHumidity_RBV",
    "DewPoint_RBV",
    "HVValue_RBV",
    "HVState_RBV",
    "HVMode_RBV",
    "HVActual_RBV",
)


def _with_readbacks(*names: str) -> list[str]:
    return [name + suffix for name in names for suffix in ("", "_RBV")]


CAMERA = (
    *_with_readbacks("Acquire", "AcquireTime", "AcquirePeriod", "NumImages", "ArrayCallbacks"),
    *_with_readbacks("CountMode", "FrameType", "TriggerMode", *THRESHOLDS),
    *THRESHOLDS.values(),
    *HEALTH,
    "HVValue",
    "HotTemperature_RBV",
    "AutoCalibrate",
    "ArrayCounter_RBV",
    "NumImagesCounter_RBV",
    "MaxSizeX_RBV",
    "MaxSizeY_RBV",
    "Model_RBV",
)
IMAGE = ("ArrayData", "UniqueId_RBV", *ARRAY_SIZES, *_with_readbacks("EnableCallbacks", "MinCallbackTime"))
