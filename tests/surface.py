"""Lists the public names, arguments, flags and file keys. To pin new ones:

python tests/surface.py >> tests/fixtures/public.txt
"""

import dataclasses
import inspect
import re
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

import px3ctl
import px3ctl.bluesky
import px3ctl.cli
import px3ctl.hal
import px3ctl.testing
from px3ctl.api.acquire import Options
from px3ctl.config.instrument import InstrumentConfig
from px3ctl_drivers.hamamatsu.source import HamamatsuOptions
from px3ctl_drivers.motor import MotorOptions
from px3ctl_drivers.pixirad.records import PixiradOptions
from px3ctl_drivers.pixirad_box.link import BoxOptions
from px3ctl_simulators.truth import Truth
from px3ctl_simulators.wire.faults import WireOptions

PINNED = Path(__file__).parent / "fixtures" / "public.txt"
API_PAGES = ("api.md", "scripting.md", "bluesky.md", "drivers.md")
MANUAL = "".join((Path(__file__).parents[1] / "docs" / page).read_text("utf-8") for page in API_PAGES)
DOCUMENTED = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL))))


def arguments(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield from (f"{name}({option}=)" for option in Options.__annotations__)
        elif parameter.name != "self":
            place = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{position}: "
            yield f"{name}({place}{parameter.name}{'' if parameter.default is parameter.empty else '='})"


def python_names():
    for module in (px3ctl, px3ctl.hal, px3ctl.testing, px3ctl.bluesky):
        for name in module.__all__:
            item, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isfunction(item):
                yield from arguments(name, item)
            elif not issubclass(item, BaseModel | Exception):
                fields = (
                    {field.name for field in dataclasses.fields(item)}
                    if dataclasses.is_dataclass(item)
                    else set()
                )
                members = (fields | set(dir(item))) & DOCUMENTED | (fields if item is px3ctl.Plan else set())
                if module is px3ctl and item not in (px3ctl.Settings, px3ctl.Step):
                    members.discard("__init__")  # results are returned, not constructed
                for member in members:
                    yield f"{name}.{member}"
                    if inspect.isfunction(getattr(item, member, None)):
                        yield from arguments(f"{name}.{member}", getattr(item, member))
    yield from arguments("px3ctl.bluesky.Tomograph", px3ctl.bluesky.Tomograph)


def flags():
    for name, command in typer.main.get_command(px3ctl.cli.common.app).commands.items():
        for parameter in command.params:
            yield from (f"px3ctl {name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))


def keys(prefix, annotation, seen):
    """A table that is used in several places is listed in the first."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel) and annotation not in seen:
        seen.add(annotation)
        yield from (f"{prefix}.{name}" for name in getattr(annotation, "input_keys", ()))
        for name, field in annotation.model_fields.items():
            yield f"{prefix}.{name}"
            yield from keys(f"{prefix}.{name}", field.annotation, seen)
    for argument in typing.get_args(annotation):
        yield from keys(prefix, argument, seen)


def surface():
    files = {
        "experiment": px3ctl.Experiment,
        "instrument": InstrumentConfig,
        "instrument.simulator": Truth,
        "instrument.simulator.wire": WireOptions,
        "hamamatsu": HamamatsuOptions,
        "pixirad": PixiradOptions,
        "pixirad-box": BoxOptions,
        "epics-motor": MotorOptions,
    }
    seen = set()
    return {
        *python_names(),
        *flags(),
        *(key for name, model in files.items() for key in keys(name, model, seen)),
    }


def pinned():
    return set(PINNED.read_text("utf-8").splitlines())


if __name__ == "__main__":
    for line in sorted(surface() - pinned()):
        print(line)
