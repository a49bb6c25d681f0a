"""A console on the simulator, and a page without a browser."""

import http.client
import json
import threading
from contextlib import contextmanager, suppress
from urllib.parse import parse_qs, urlencode, urlsplit

import numpy as np
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

import px3ctl
from px3ctl.console.server import running
from support import small
from wire.rig import eventually

EXPERIMENT = """\
# Two tubes.
[sample]
name = "tubes"
contrast = ["barium", "iodine"]  # to tell apart

[sample.materials.barium]
thickness_mm = 1.0
components_g_cm3 = { BaSO4 = 0.46, H2O = 0.90 }

[sample.materials.iodine]
thickness_mm = 1.0
components_g_cm3 = { KI = 0.30, H2O = 0.92 }

[search]
voltage_kv = [50]
threshold_kev = [29, 33, 38, 42]
current_ua = 100
modalities = ["KES"]

[acquisition]
flat_frames = 3
sample_frames = 1

[scan]
projections = 12
"""
SETTINGS = {
    "voltage_kv": 50,
    "current_ua": 100,
    "exposure_s": 0.05,
    "low_kev": 33,
    "high_kev": 38,
    "focus": "small",
    "count_mode": "NPISUM",
}


@contextmanager
def console_on(folder, instrument=None, **options):
    (folder / "tubes.toml").write_text(EXPERIMENT)
    config = px3ctl.load_instrument(instrument or small(rows=24))
    with running(config, folder / "tubes.toml", folder, **options) as console:
        assert eventually(lambda: console.controller.activity is None)
        yield console


def emitting(console):
    """As the simulated tube itself has it."""
    instrument = console.controller.session.instrument
    return instrument.servers.tube.emitting if hasattr(instrument, "servers") else instrument.source._on


def call(link, method, path, body=None, **headers):
    """The status, the body and the headers. The token is sent unless `Authorization` says otherwise."""
    address = urlsplit(link)
    headers.setdefault("Authorization", f"Bearer {parse_qs(address.query)['token'][0]}")
    connection = http.client.HTTPConnection(address.netloc, timeout=120)
    try:
        connection.request(
            method, path, body if isinstance(body, bytes | None) else json.dumps(body), headers
        )
        response = connection.getresponse()
        return response.status, response.read(), response.headers
    finally:
        connection.close()


def open_socket(link, **options):
    return connect(link.replace("http", "ws").replace("/?", "/socket?"), proxy=None, **options)


class Page:
    def __init__(self, link):
        self.link = link
        self.answers = True
        self._socket = open_socket(link).__enter__()
        self.state = json.loads(self._socket.recv())
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        with suppress(ConnectionClosed):
            for message in self._socket:
                self.state = json.loads(message)
                if self.answers:
                    self._socket.send("here")

    def close(self):
        self._socket.close()

    def post(self, command, **body):
        status, answer, _ = call(self.link, "POST", f"/api/{command}", body, **{"X-Page": self.state["page"]})
        return status, json.loads(answer).get("error", "")

    def get(self, query, **parameters):
        status, answer, headers = call(self.link, "GET", f"/api/{query}?{urlencode(parameters, doseq=True)}")
        if "octet-stream" not in headers.get("content-type", ""):
            return json.loads(answer) if "json" in headers.get("content-type", "") else status
        start = 4 + int.from_bytes(answer[:4], "little")
        header = json.loads(answer[4:start])
        header["images"] = []
        for shape in header["shapes"]:
            header["images"].append(np.frombuffer(answer, "<f4", np.prod(shape), start).reshape(shape))
            start += header["images"][-1].nbytes
        return header

    def until(self, condition):
        assert eventually(lambda: condition(self.state), 120), self.state

    def confirmed(self, command, **body):
        assert self.post(command, **body) == (200, "")
        self.until(lambda state: state["question"])
        question = self.state["question"]
        assert self.post("answer", id=question["id"], yes=True) == (200, "")
        self.until(lambda state: state["question"] != question)
        return question["text"]

    def live(self):
        self.confirmed("live", settings=SETTINGS, auto_flats=True)
        self.until(lambda state: state["beam"] == "on" and state["frame"] > 12)

    def idle(self):
        """The notice that the last activity left."""
        self.until(lambda state: state["activity"] is None)
        return self.state["notice"]["text"]
