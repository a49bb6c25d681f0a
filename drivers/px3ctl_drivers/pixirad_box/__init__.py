"""The PixiRad-2 / Pixie-III detector, driven directly over its network link."""

from px3ctl_drivers.pixirad_box.detector import PixiradBox

__all__ = ["PixiradBox"]
