"""The only code that drives devices, and only through px3ctl.hal."""
