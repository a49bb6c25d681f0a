"""Output files: never replaced silently, never left half written."""

from __future__ import annotations

import csv
import errno
import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from px3ctl.errors import InputError, StorageError


def describe_time(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def describe_size(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, with null for NaN."""

    def plain(item: Any) -> Any:
        item = item.tolist() if hasattr(item, "tolist") else item
        if isinstance(item, dict):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=indent, default=str)


def check_output(folder: Path, names: Iterable[str], size: int = 0, hint: str = "") -> None:
    """Refuse a folder that cannot take `size` more bytes, or already holds one of these files."""
    try:
        for name in names:
            if (folder / name).exists():
                raise InputError(f"{folder / name}: already exists; choose another output folder{hint}")
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"{folder}: cannot be an output folder: {error.strerror}") from None
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{folder}: cannot be an output folder: {existing} is not a writable folder")
    if size > (free := shutil.disk_usage(existing).free):
        raise StorageError(
            f"{folder}: needs {describe_size(size)} of disk space, but {describe_size(free)} is free"
        )


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` once the block has ended well."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            _sync(partial, os.O_RDWR)
            partial.replace(path)
            if os.name == "posix":
                _sync(path.parent, os.O_RDONLY)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from error


@contextmanager
def whole_folder(folder: Path) -> Iterator[Path]:
    """A hidden folder whose files move into `folder` once the block has ended well."""
    partial = folder / f".{os.getpid()}.partial"
    is_new = not folder.exists()
    try:
        partial.mkdir(parents=True)
        try:
            yield partial
            paths = sorted(partial.iterdir())
            check_output(folder, [path.name for path in paths])
            for path in paths:
                _sync(path, os.O_RDWR)
                path.replace(folder / path.name)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
            if is_new and not any(folder.iterdir()):
                folder.rmdir()
    except OSError as error:
        raise _unwritable(folder, error) from error


def _unwritable(path: Path, error: OSError) -> StorageError:
    return StorageError(f"{path}: cannot be written: {os.strerror(error.errno) if error.errno else error}")


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # as from a file system that cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def cell(value: Any) -> Any:
        if isinstance(value, str):  # a spreadsheet would run these as formulas
            return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
        return "" if value is None or value != value else f"{value:.7g}"

    with whole_file(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([cell(value) for value in row] for row in rows)
