"""Short exposures that show whether the IOC's images still begin where the detector's do."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from px3ctl import pixirad
from px3ctl.errors import DeviceError, FrameError
from px3ctl.hal import Check, DetectorSettings
from px3ctl_drivers.pixirad import records
from px3ctl_drivers.pixirad.bursts import Array, Bursts, Lost
from px3ctl_drivers.pixirad.camera import Camera
from px3ctl_drivers.pixirad.content import Image, Layout, Watch, colour_order

_TIMING_S = (0.03, 1.0)  # the longer one decides, in case the IOC or its link is only slow
_COLOURS_S = 0.002
_PROBE_KEV = 20.0  # well below the end of any spectrum
_WINDOW_KEV = 0.3
_SCRAMBLED_NOTE = "Scrambled: restart the IOC"
_USUAL_NOTE = "UDP speed"
_REMEDY = "restart the IOC, and check its receive buffer"


class Probes:
    def __init__(self, camera: Camera, bursts: Bursts, layout: Layout, watch: Watch) -> None:
        self._camera = camera
        self._bursts = bursts
        self._layout = layout
        self._watch = watch

    def check_note(self) -> Check:
        """What the last timing probe found, whichever px3ctl took it."""
        scrambled = self._camera.channels.read(records.NOTE)[records.NOTE] == _SCRAMBLED_NOTE
        return Check("image stream", not scrambled, "scrambled" if scrambled else "no fault noted", _REMEDY)

    def require_in_step(self, settings: DetectorSettings) -> None:
        """Needs no beam. Out of step, an image begins before its exposure, so it takes longer to arrive.

        The array has one colour, which also ends an autocalibration cleanly.
        """
        packets = pixirad.PACKET_GROUP * math.ceil(self._layout.packets / pixirad.PACKET_GROUP)
        size_mb = packets * pixirad.DATAGRAM_BYTES / 2**20
        for exposure_s in _TIMING_S:
            self._take(replace(settings, exposure_s=exposure_s), records.ONE_COLOUR, frames=1)
            now = self._camera.channels.read(records.SPEED, records.NOTE)
            if now[records.SPEED] * exposure_s > size_mb:
                if now[records.NOTE] == _SCRAMBLED_NOTE:
                    self._leave_note(_USUAL_NOTE)
                return
        self._watch.forget()
        self._leave_note(_SCRAMBLED_NOTE)
        raise FrameError(
            f"the IOC's frames are scrambled: since a lost or doubled UDP packet, it builds each image "
            f"from parts of two; {_REMEDY}"
        )

    def require_colours_in_order(self, settings: DetectorSettings) -> None:
        """With the beam on. Where too few photons come to tell, the timing decides."""
        low_kev = min(settings.low_kev, max(_PROBE_KEV, settings.hit_kev + 1))
        narrow = replace(settings, low_kev=low_kev, high_kev=low_kev + _WINDOW_KEV, exposure_s=_COLOURS_S)
        # Out of step, the first frame would still hold parts of the one before.
        order = colour_order(self._layout, self._take(narrow, records.TWO_COLOURS, frames=2))
        if order != "right":
            self.require_in_step(settings)
        if order == "wrong":
            raise Lost(
                f"with the thresholds {_WINDOW_KEV:g} keV apart, the low bin counts more than the high bin; "
                "the colours are swapped, or the low one is no window"
            )

    def _take(self, settings: DetectorSettings, frame_type: int, frames: int) -> Image:
        """The colours of the last frame."""
        self._bursts.finish()
        last_id = self._bursts.last_id()
        self._camera.ensure(settings, frame_type)
        self._bursts.start(frames, settings.exposure_s, last_id)
        array = self._bursts.collect()[-1]
        colours = as_colours(array, self._layout, 1 if frame_type == records.ONE_COLOUR else 2)
        self._watch.note(array.unique_id, colours[0])
        return colours

    def _leave_note(self, text: str) -> None:
        with suppress(DeviceError):  # access security may forbid it
            self._camera.channels.send(records.NOTE, text)
            self._camera.channels.read(records.NOTE)


def as_colours(array: Array, layout: Layout, count: int = 2) -> Image:
    """Shape (colour, column, row). The waveform is signed, and may be wider than the counts."""
    size = count * layout.columns * layout.rows
    if array.values.size < size:
        raise Lost(f"the array was cut short at {array.values.size} of {size} elements; check NELEMENTS")
    values = array.values[:size]
    counts = values.view(np.uint16) if values.dtype == np.int16 else values.astype(np.uint16)
    return counts.reshape(count, layout.columns, layout.rows)
