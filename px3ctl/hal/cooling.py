"""A detector whose sensor is cooled and biased."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from px3ctl.hal.detector import PhotonCountingDetector

CoolingProgress = Callable[[str, float], None]
"""Called with what is being waited for, and the share of it that is done."""


class CooledDetector(PhotonCountingDetector, ABC):
    """Only these two methods command the cooler, and only an operator calls them."""

    @abstractmethod
    def cool_down(self, progress: CoolingProgress) -> list[str]:
        """Cool the sensor, then bias it. Returns sentences that tell the operator how it was left.

        Raises DeviceError if it is too damp or hot to cool, or if the readings stop.
        """

    @abstractmethod
    def warm_for_power_off(self, progress: CoolingProgress) -> list[str]:
        """Remove the bias, warm the sensor and stop the cooler. Returns sentences for the operator.

        Raises DeviceError unless recent readings show that the power may be switched off.
        """
