"""Every error px3ctl raises on purpose, with the exit code of each."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable


class Px3Error(Exception):
    """Base class. The message names the cause and, where there is one, the remedy."""

    exit_code = 1


class InputError(Px3Error):
    """A file, argument or setting is wrong."""

    exit_code = 2


class LimitError(InputError):
    """A setting lies outside what the instrument allows. Settings are refused, never clamped."""


class DeviceError(Px3Error):
    """A device failed or refused."""

    exit_code = 3


class CommunicationError(DeviceError):
    """A device cannot be reached, or its replies make no sense."""


class BusyError(DeviceError):
    """Another program holds the device."""


class BeamError(DeviceError):
    """The source cannot emit, or stopped emitting."""


class FrameError(DeviceError):
    """A frame was lost, stale or cut short, or its counters would overflow."""


class MotionError(DeviceError):
    """The stage did not reach its target."""


class StorageError(Px3Error):
    """Results cannot be written."""

    exit_code = 3


class Cancelled(Px3Error):
    """The operator, a signal or the caller's cancel event stopped the procedure."""

    exit_code = 130


def suggest(word: str, choices: Iterable[str]) -> str:
    """A "did you mean" tail for an error message, or nothing when no choice is close."""
    by_folded = {choice.casefold(): choice for choice in choices}
    folded = word.casefold()
    close = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.65)
    close = close or [name for name in by_folded if len(folded) > 2 and name.startswith(folded)]
    return f"; did you mean {by_folded[close[0]]!r}?" if close else ""


def not_one_of(word: str, choices: Collection[str]) -> str:
    """The cause for an error message about an unknown name, with the nearest choice."""
    return f"{word!r} is not one of {', '.join(choices)}{suggest(word, choices)}"
