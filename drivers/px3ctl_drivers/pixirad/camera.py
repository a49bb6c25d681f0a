"""The camera's settings: written in a safe order, and watched for changes by other programs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from px3ctl.errors import DeviceError
from px3ctl.hal import DetectorSettings
from px3ctl.pixirad import DAC_PER_KEV
from px3ctl_drivers.channels import Channels, Reading
from px3ctl_drivers.pixirad import records

_HALF_STEP_KEV = 0.5 / DAC_PER_KEV + 1e-6  # of the threshold DAC


class Camera:
    def __init__(self, channels: Channels) -> None:
        self.channels = channels
        self.held: dict[str, float] = {}
        """Readbacks that must keep their value for a frame to count."""
        self._in_force: tuple[DetectorSettings, int] | None = None

    def forget(self) -> None:
        self.held = {}
        self._in_force = None

    def write(self, values: Mapping[str, float]) -> None:
        readbacks = {f"{name}_RBV": value for name, value in values.items()}
        for name in readbacks:
            self.held.pop(name, None)  # an interrupted write must not look like another program's
        if values:
            self.channels.write(values)
        self.held |= readbacks

    def ensure(self, settings: DetectorSettings, frame_type: int) -> None:
        """Apply the settings, unless they are the last that were applied."""
        if self._in_force != (settings, frame_type):
            self.apply(settings, frame_type)

    def apply(self, settings: DetectorSettings, frame_type: int) -> DetectorSettings:
        """Set thresholds, exposure and frame type. Returns what the detector really uses."""
        self._in_force = None
        energies_kev = (settings.hit_kev, settings.low_kev, settings.high_kev)
        wanted = dict(zip(records.THRESHOLDS, energies_kev, strict=True))
        now = self.channels.read(*(f"{name}_RBV" for name in (*wanted, "AcquireTime", "FrameType")))
        # Falling thresholds from the bottom, then rising ones from the top: the three never cross.
        falling = [name for name in wanted if wanted[name] < now[f"{name}_RBV"]]
        rising = [name for name in reversed(wanted) if name not in falling]
        values = {name: wanted[name] for name in falling + rising}
        # The IOC truncates to whole ms in floating point, which would turn 1.001 s into 1000 ms.
        milliseconds = round(settings.exposure_s * 1000)
        values["AcquireTime"] = (milliseconds + 0.25) / 1000
        values["FrameType"] = frame_type
        self.write(
            {
                name: value
                for name, value in values.items()
                if not value == now[f"{name}_RBV"] == self.held.get(f"{name}_RBV")
            }
        )
        actual = {records.THRESHOLDS[name]: value for name, value in wanted.items()}
        hit_kev, low_kev, high_kev = self.channels.expect(actual, _HALF_STEP_KEV).values()
        self._in_force = (settings, frame_type)
        return replace(
            settings, hit_kev=hit_kev, low_kev=low_kev, high_kev=high_kev, exposure_s=milliseconds / 1000
        )

    def require_held(self, readings: Mapping[str, Reading]) -> None:
        for name, value in self.held.items():
            if readings[name].value != value:
                raise DeviceError(
                    f"another program changed {self.channels.prefix}{name.removesuffix('_RBV')} "
                    f"from {value:g} to {readings[name].value:g}"
                )
