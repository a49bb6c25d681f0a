"""The one folder that the page can read and write."""

from __future__ import annotations

import os
from pathlib import Path

from px3ctl.errors import InputError

_MAX_LISTED = 500


class DataFolder:
    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise InputError(f"--data: {root}: no such folder")
        self.root = root.resolve()

    def path(self, name: str, suffix: str = "") -> Path:
        """What a name from the page stands for. Links are followed before it is judged."""
        if not name.strip() or not name.isprintable():
            raise InputError("give a name, without control characters")
        try:
            path = (self.root / name).resolve()
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{name}: is no usable name ({error})") from None
        if not path.is_relative_to(self.root):
            raise InputError(f"{name}: lies outside the data folder")
        if suffix and path.suffix != suffix:
            raise InputError(f"{name}: must end in {suffix}")
        return path

    def name(self, path: Path) -> str:
        return path.resolve().relative_to(self.root).as_posix()

    def holds(self, path: Path) -> bool:
        return path.resolve().is_relative_to(self.root)

    def toml_files(self) -> list[str]:
        names: list[str] = []
        for parent, folders, files in os.walk(self.root):
            folders[:] = sorted(name for name in folders if not name.startswith("."))
            paths = [Path(parent, name) for name in sorted(files) if name.endswith(".toml")]
            names += [path.relative_to(self.root).as_posix() for path in paths if self.holds(path)]
            if len(names) > _MAX_LISTED:
                break
        return names[:_MAX_LISTED]
