"""The tube's line, the detector box and the IOC around one scene, started and stopped together."""

from __future__ import annotations

import asyncio
import socket
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any, Self

from px3ctl.config.schema import validate
from px3ctl.errors import CommunicationError, InputError
from px3ctl.hal import Clock, Context, SourceSettings
from px3ctl_simulators.scene import Scene
from px3ctl_simulators.wire import box, ioc, motor, network
from px3ctl_simulators.wire.camera import CAMERA, IMAGE, CameraRecords
from px3ctl_simulators.wire.faults import Faults, Kind, WireOptions, background
from px3ctl_simulators.wire.sensor import SimulatedSensor
from px3ctl_simulators.wire.tube import SerialLine, Tube

_SCAN_S = 0.2
_ADDRESSES = (
    *("port", "camera", "image", "environment", *motor.RECORDS),
    *("host", "listen", "command_port", *network.PORTS),
)


class Servers:
    """A context manager. `faults` injects faults; `tube`, `sensor`, `box` and `stage` tell the truth.

    For `sim-box` the box's datagrams go out on loopback. Otherwise they go to `camera`, in the IOC.
    """

    camera: CameraRecords

    def __init__(self, context: Context, default_speed: float = 1.0) -> None:
        self._config = config = context.config
        for role in ("source", "detector", "stage"):
            for key in getattr(config, role).options.keys() & _ADDRESSES:
                raise InputError(
                    f"{config.origin}: {role}.options.{key}: the simulator chooses its addresses"
                )
        self.scene = scene = Scene(context)
        self._options = validate(WireOptions, scene.truth.wire, f"{config.origin}: [simulator.wire]")
        self.clock = Clock(self._options.speed or default_speed)
        self.faults = Faults(self._options.faults)
        self.tube = Tube(config.source, scene.truth, self.clock, self.faults)
        self.stage = motor.Stage(config.stage)
        self.sensor = SimulatedSensor(scene, self.tube, self.stage, self.faults, self.clock)
        self.box = box.Box(self.sensor, self._options, context.seed)
        self._rehearsing = ThreadPoolExecutor(1, "px3ctl-rehearsal")
        self._rehearsals: dict[tuple[int, str], Future[None]] = {}
        self.tube.is_ready = self._is_rehearsed
        self._direct = config.simulator is not None and config.simulator.driver == "sim-box"
        self._resources = ExitStack()
        self._closing = False
        self._running: tuple[asyncio.AbstractEventLoop, asyncio.Event] | None = None
        self.faults.listeners.append(self._on_fault)

    def __enter__(self) -> Self:
        self.faults.passing("start")
        with ExitStack() as resources:
            try:
                resources.callback(self._rehearsing.shutdown, cancel_futures=True)
                self._start_box(resources)
                line = SerialLine(self.tube, self.faults, self.clock)
                self.serial_port = resources.enter_context(line.served(self._options.transport))
                # While this port is taken, libca starts no repeater, which would listen on every interface.
                self._repeater = resources.enter_context(_loopback_socket())
                with _loopback_socket() as probe:
                    self._ca_port = probe.getsockname()[1]
                started: Future[None] = Future()
                resources.enter_context(background("ioc", lambda: self._run_ioc(started), self._stop_ioc))
                started.result()
            except OSError as error:
                raise CommunicationError(f"cannot start the simulated servers: {error}") from error
            self._resources = resources.pop_all()
        return self

    def _start_box(self, resources: ExitStack) -> None:
        if self._direct:
            self._sender = network.Sender(self.sensor, waits=self._options.box.waits)
            resources.callback(self._sender.close)
            self.box.receiver = self._sender
        resources.enter_context(self.box.running())
        self._command_port = resources.enter_context(network.serve_commands(self.box))

    def _is_rehearsed(self, voltage_kv: int) -> bool:
        """Whether an exposure at this voltage would be prompt. If not, it will be soon."""
        thresholds = self.box.thresholds
        key = (voltage_kv, thresholds.count_mode)
        if key not in self._rehearsals:
            beam = SourceSettings(voltage_kv, self._config.source.min_current_ua)
            self._rehearsals[key] = self._rehearsing.submit(self.sensor.rehearse, beam, thresholds)
        return self._rehearsals[key].done()

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def environment(self) -> dict[str, str]:
        """What a Channel Access client needs to find this IOC, and nothing but it."""
        return {
            "EPICS_CA_AUTO_ADDR_LIST": "NO",
            "EPICS_CA_ADDR_LIST": f"{ioc.LOOPBACK}:{self._ca_port}",
            "EPICS_CA_NAME_SERVERS": "",
            "EPICS_CA_SERVER_PORT": str(self._ca_port),
            "EPICS_CA_REPEATER_PORT": str(self._repeater.getsockname()[1]),
        }

    def devices(self, client_clock: Clock) -> dict[str, dict[str, Any]]:
        """The device tables of an instrument file for these servers, with the file's own options kept."""
        epics = {"environment": self.environment}
        stage = {**motor.RECORDS, "in_mm": motor.IN_MM, "out_mm": motor.OUT_MM, **epics}
        if not self.scene.can_rotate:
            del stage["rotation"]
        detector = {
            "host": ioc.LOOPBACK,
            "command_port": self._command_port,
            "autocalibration_s": box.CALIBRATION_S * client_clock.speed / self.clock.speed,
        }
        if self._direct:
            detector |= {"listen": ioc.LOOPBACK, **self._sender.ports}
            detector |= {"piii_conf": list(box.PIII_CONF), "vbg": box.VBG}
        else:
            detector |= {"camera": CAMERA, "image": IMAGE, **epics}
        tables: dict[str, tuple[str, dict[str, Any]]] = {
            "source": ("hamamatsu", {"port": self.serial_port}),
            "detector": ("pixirad-box" if self._direct else "pixirad", detector),
            "stage": ("epics-motor", stage),
        }
        return {
            role: {"driver": driver, "options": options | getattr(self._config, role).options}
            for role, (driver, options) in tables.items()
        }

    def _run_ioc(self, started: Future[None]) -> None:
        try:
            while not self._closing and "ioc-gone" not in self.faults:
                self.faults.clear("ioc-restart")
                # A selector loop, because Windows' default cannot watch a socket.
                with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
                    runner.run(self._serve(started))
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)
        finally:
            if not started.done():
                started.set_result(None)

    async def _serve(self, started: Future[None]) -> None:
        loop, wake = self._running = asyncio.get_running_loop(), asyncio.Event()
        groups = [
            motor.Motor(name, axis, self.faults, self.clock).records for name, axis in self.stage.axes.items()
        ]
        if not self._direct:
            camera = CameraRecords(self.box, self.sensor, warm=self._options.box.starts_warm)
            await camera.start()
            self.box.receiver = self.camera = camera
            groups += [camera.camera, camera.image]

        async def work() -> None:
            while not (self._closing or "ioc-gone" in self.faults or "ioc-restart" in self.faults):
                if not self._direct:
                    await self.camera.scan()
                alarm = loop.call_later(_SCAN_S, wake.set)
                await wake.wait()
                alarm.cancel()
                wake.clear()

        def announce() -> None:
            if not started.done():
                started.set_result(None)

        await ioc.serve(groups, self._ca_port, self._repeater, announce, work())

    def _on_fault(self, kind: Kind | None) -> None:
        if self._running is not None:
            loop, wake = self._running
            with suppress(RuntimeError):  # the loop has ended already
                loop.call_soon_threadsafe(wake.set)

    def _stop_ioc(self) -> None:
        self._closing = True
        self._on_fault(None)


def _loopback_socket() -> socket.socket:
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    udp.bind((ioc.LOOPBACK, 0))
    udp.setblocking(False)
    return udp
