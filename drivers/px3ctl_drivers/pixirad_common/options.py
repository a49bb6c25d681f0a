"""The options that both drivers take."""

from __future__ import annotations

from ipaddress import IPv4Address
from typing import Annotated

from pydantic import AfterValidator, Field

from px3ctl import pixirad
from px3ctl.config.schema import NonNegative, Number, Positive, Whole
from px3ctl.hal import Options

MAX_BURST_FRAMES = 64


def _address(text: str) -> str:
    try:
        return str(IPv4Address(text))
    except ValueError:
        raise ValueError(f"{text!r} is not an IPv4 address of four numbers") from None


def _box_address(text: str) -> str:
    address = IPv4Address(_address(text))
    if address.is_unspecified or address.is_multicast or address.is_reserved:
        raise ValueError(f"{text} is not the address of one device")
    return str(address)


Address = Annotated[str, AfterValidator(_address)]
BoxAddress = Annotated[str, AfterValidator(_box_address)]
Port = Annotated[Whole, Field(ge=1, le=65535)]


class DetectorOptions(Options):
    timeout_s: Positive = 5.0
    command_port: Port = pixirad.COMMAND_PORT
    flip_rows: bool = False
    flip_columns: bool = False
    burst_s: Annotated[NonNegative, Field(le=5)] = 0.5
    retakes: Annotated[Whole, Field(ge=0, le=10)] = 3
    autocalibration_s: NonNegative = 10.0
    max_dark_share: Annotated[Positive, Field(le=1)] = 0.05
    status_timeout_s: Positive = 10.0
    max_temperature_c: Number = -18.0
    max_humidity_percent: Annotated[Positive, Field(le=100)] = 0.8
    dew_margin_c: NonNegative = 3.0
    power_off_above_c: Number = 10.0
    set_point_c: Annotated[Number, Field(ge=-50, le=25)] = -20.0
    bias_v: Annotated[Number, Field(ge=1, le=pixirad.MAX_BIAS_V)] = 350.0
    cooling_timeout_s: Positive = 1800.0
