"""The driver's options. The address and the unit's constants have no defaults."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from px3ctl import pixirad
from px3ctl.config.schema import Whole
from px3ctl_drivers.pixirad_common.options import Address, BoxAddress, DetectorOptions, Port

_LARGEST_CONSTANTS = (7, 7, 7, 7, 7, 15)


def _unit_constants(values: tuple[int, ...]) -> tuple[int, ...]:
    if len(values) != len(_LARGEST_CONSTANTS):
        raise ValueError(f"needs six integers, not {len(values)}")
    if not all(0 <= value <= largest for value, largest in zip(values, _LARGEST_CONSTANTS, strict=True)):
        raise ValueError("the first five must be from 0 to 7, and the last from 0 to 15")
    return values


class BoxOptions(DetectorOptions):
    host: BoxAddress
    listen: Address
    image_port: Port = pixirad.IMAGE_PORT
    status_port: Port = pixirad.STATUS_PORT
    alarm_port: Port = pixirad.ALARM_PORT
    piii_conf: Annotated[tuple[Whole, ...], AfterValidator(_unit_constants)]
    vbg: Annotated[Whole, Field(ge=0, le=4095)]
    bias_mode: Literal["manual", "auto"] = "manual"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({self.image_port, self.status_port, self.alarm_port}) < 3:
            raise ValueError("image_port, status_port and alarm_port must differ")
        return self
