"""Loops that Numba compiles. It is slow to import, so this module is imported where it is used."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray


def compiled(**options: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Kept beside the module, or else in the user's cache folder; compiled anew where that cache fails."""
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        uncached: Callable[..., None] = numba.njit(**options)(function)
        try:
            current = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return uncached

        def call(*arguments: Any) -> None:
            nonlocal current
            try:
                current(*arguments)
            except (EOFError, OSError, pickle.UnpicklingError):
                current = uncached
                current(*arguments)

        return call

    return decorate


@compiled()
def mark_jumps(
    counts: NDArray[np.uint16], flat: NDArray[np.float32], limit: float, is_marked: NDArray[np.bool_]
) -> None:
    """Mark the pixels (row, column) whose root differs from the one above or below by more than the limit.

    The gains that the flat shows are divided out first.
    """
    rows, columns = counts.shape
    above = np.full(columns, np.nan, np.float32)
    squared = np.float32(limit**2)
    for row in range(rows):
        marks_above = is_marked[max(row - 1, 0)]
        jumps = np.empty(columns, np.bool_)
        for column in range(columns):
            level = np.sqrt((np.float32(counts[row, column]) + np.float32(0.375)) / flat[row, column])
            step = level - above[column]
            above[column] = level
            jumps[column] = step * step * flat[row, column] > squared
        for column in range(columns):
            marks_above[column] |= jumps[column]
        for column in range(columns):
            is_marked[row, column] = jumps[column]
