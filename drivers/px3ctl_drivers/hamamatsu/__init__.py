"""The Hamamatsu L12161-07 microfocus source, over a serial line."""

from px3ctl_drivers.hamamatsu.source import HamamatsuSource

__all__ = ["HamamatsuSource"]
