"""Arrays that are slow to compute, kept in the user's cache folder."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import platformdirs

from px3ctl.physics.grid import Floats


def cache_folder() -> Path:
    return Path(os.environ.get("PX3CTL_CACHE") or platformdirs.user_cache_path("px3ctl"))


def cached_array(path: Path, shape: tuple[int, ...], compute: Callable[[], Floats]) -> Floats:
    """The array stored at `path`. One that is missing or damaged is computed and stored."""
    with contextlib.suppress(OSError, ValueError, EOFError):
        stored: Floats = np.load(path)
        if stored.shape == shape and np.isfinite(stored).all():
            return stored
    array = compute()
    with contextlib.suppress(OSError):  # an unwritable cache only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            np.save(file, array)
        Path(file.name).replace(path)
    return array
