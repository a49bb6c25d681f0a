"""The PixiRad-2 / Pixie-III detector, through its areaDetector IOC."""

from px3ctl_drivers.pixirad.detector import PixiradDetector

__all__ = ["PixiradDetector"]
