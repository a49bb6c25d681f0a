"""The tube's replies: how to read them, and what they mean."""

from __future__ import annotations

import re

from px3ctl.errors import DeviceError
from px3ctl.hal import Check, SourceState

STATES = (
    SourceState.NEEDS_WARM_UP,
    SourceState.WARMING_UP,
    SourceState.READY,
    SourceState.EMITTING,
    SourceState.OVERLOAD,
    SourceState.BLOCKED,
    SourceState.SELF_TEST,
)
"""By status number."""

ADVICE = {
    SourceState.NEEDS_WARM_UP: "run `px3ctl warm-up`, which emits X-rays",
    SourceState.WARMING_UP: "wait for it to end, or run `px3ctl beam-off`",
    SourceState.OVERLOAD: "the tube's protection tripped; run `px3ctl reset-overload`, "
    "and wait some minutes before emitting",
    SourceState.SELF_TEST: "wait about 90 s for it to end, or run `px3ctl beam-off`",
}
INTERLOCK_OPEN = "the interlock is open; close the cabinet"
PREHEATING = "the cathode is preheating; wait about a minute"
NOT_ALLOWED = 10

_HARDWARE_ERRORS = {
    (3, 4): "the source may be defective; switch its power off and contact Hamamatsu",
    (200,): "the fan has stopped; switch the power off and clear the fan",
    (201, 202, 208): "the supply voltage is out of range; check the power supply",
    (203, 204, 206, 207): "an internal circuit failed; switch the power off for a minute, "
    "and contact Hamamatsu if the error returns",
    (209,): "the temperature is too high; check the ventilation and let the source cool",
}
_REFUSALS = {
    NOT_ALLOWED: "not allowed in the present status; see `px3ctl status`",
    20: "the value is out of range; correct the [source] limits in the instrument file",
    30: "above the maximum set on the unit; raise it there, or lower the [source] limits",
    40: "the power is out of range for this focus; correct source.power_w in the instrument file",
}
# The largest value of each number in the reply to a query.
_ANY = 999_999
_QUERIES: dict[str, tuple[int, ...]] = {
    "SAR": (len(STATES) - 1, 999, 9999, _ANY, _ANY, _ANY, _ANY),
    "SNR": (999, 1, 1, _ANY),
    "SVI": (999, 9999),
    "SCF": (2,),
    "SBT": (1,),
    "SWE": (2,),
    "SWS": (3, 9),
    "ZTE": (1,),
    "STM": (_ANY,),
    "SXT": (_ANY,),
}
_ACTIONS = ("XON", "XOF", "WUP", "TSF", "RST")
_NAMES = {*_QUERIES, *_ACTIONS, "HIV", "CUR", "CFS", "AST", "TYP", "ZTR"}
_WORDS = re.compile(rb"[A-Z]{3}( +[!-~]+)*")
# The cathode's grade, three supply voltages, three circuits' flags and two board temperatures.
_VERDICT = re.compile(r"[1-5]( \d{1,2}(\.\d{1,2})?){3}( [01]){3}( \d{1,3}){2}")
_CIRCUITS = ("control 1", "control 2", "high voltage")
_WORN_CATHODE = 1
UNKNOWN_COMMAND = b"ERR 0 NOC"


class BadReply(Exception):
    """No answer to the command that was sent, so the command may or may not have been carried out."""


class Refusal(DeviceError):
    """The tube understood the command and did not carry it out."""

    def __init__(self, command: str, code: int) -> None:
        meaning = _REFUSALS.get(code, "an unknown error; see the source's manual")
        super().__init__(f"the source refused `{command}` with ERR {code}: {meaning}")
        self.code = code


def hardware_error(code: int) -> str:
    meanings = (text for codes, text in _HARDWARE_ERRORS.items() if code in codes)
    return f"hardware error {code}: {next(meanings, 'look it up in the manual of the source')}"


def self_test_verdict(values: list[str]) -> list[Check]:
    """The values of the reply to `ZTR`, as checks. A worn cathode still works, so it is no failure."""
    cathode, highest_v, lowest_v, mean_v = values[:4]
    wear = "; it is worn, so plan to replace the tube" if int(cathode) == _WORN_CATHODE else ""
    checks = [
        Check("cathode", True, f"{cathode} on a scale from 5 (good) to 1{wear}"),
        Check("supply", True, f"{mean_v} V, from {lowest_v} to {highest_v} V"),
    ]
    for circuit, flag in zip(_CIRCUITS, values[4:7], strict=True):
        if flag == "0":
            checks.append(Check(circuit, True, "normal"))
        else:
            checks.append(Check(circuit, False, "abnormal", "switch the power off and contact Hamamatsu"))
    checks.append(Check("boards", True, f"{int(values[7])} and {int(values[8])} °C"))
    return checks


def parse_reply(command: str, line: bytes) -> list[str]:
    """The values in the reply to `command`. Except for `TYP` and `ZTR`, they are whole numbers."""
    line = line.strip(b" \r\n")
    garbled = BadReply(f"garbled reply {line[:40]!r} to `{command}`")
    if not _WORDS.fullmatch(line):
        raise garbled
    (name, *sent), (echo, *values) = command.split(), line.decode().split()
    if line == UNKNOWN_COMMAND:
        raise BadReply(f"`{command}` was not recognised ({line.decode()})")
    if echo == "ERR" and len(values) == 2 and _is_number(values[0]) and values[1] not in _NAMES - {name}:
        raise Refusal(command, int(values[0]))
    if echo != name:
        raise garbled
    if name == "TYP":
        fits = bool(values)
    elif name == "ZTR":
        fits = _VERDICT.fullmatch(" ".join(values)) is not None
    elif not all(map(_is_number, values)):
        fits = False
    elif name in _QUERIES:
        limits = _QUERIES[name]
        fits = len(values) == len(limits) and all(int(v) <= n for v, n in zip(values, limits, strict=True))
    elif name in _ACTIONS:
        fits = len(values) <= 1  # one sibling tube's driver expects a number after WUP
    else:
        fits = list(map(int, values)) == list(map(int, sent))
    if not fits:
        raise garbled
    return values


def _is_number(word: str) -> bool:
    return word.isdigit() and len(word) <= 9
