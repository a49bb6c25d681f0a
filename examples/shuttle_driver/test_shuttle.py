import socketserver
import threading

import pytest
from px3ctl_shuttle import Shuttle

import px3ctl
from px3ctl.hal import Context
from px3ctl.testing import StageContract


class MockShuttle(socketserver.StreamRequestHandler):
    def handle(self):
        position = b"OUT\n"
        for line in self.rfile:
            position = position if line == b"POS\n" else line
            self.wfile.write(position)


class TestShuttle(StageContract):
    @pytest.fixture
    def stage(self):
        with socketserver.TCPServer(("127.0.0.1", 0), MockShuttle) as server:
            threading.Thread(target=server.handle_request, daemon=True).start()
            options = {"port": f"socket://127.0.0.1:{server.server_address[1]}"}
            shuttle = Shuttle(
                Context(px3ctl.load_instrument({"stage": {"driver": "shuttle", "options": options}}))
            )
            shuttle.connect()
            yield shuttle
            shuttle.close()
