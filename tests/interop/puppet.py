"""
A peer that others wrote, worked through JSON lines on its driver's stdio.

Commands have an C{op}: connect, listen, open, write, finish, reset, stop,
datagram, close or drain. Events have an C{event}: listening, ready, refused,
opened, stream, data, fin, reset, stopped, datagram, draining or closed. Streams
have the name that C{open} gave, or C{in0}, C{in1} and so on as they arrive.
"""

import json
import subprocess
import sys
from base64 import b64decode, b64encode
from collections import defaultdict
from pathlib import Path

from ..support.processes import ROOT, Process, missing, program

DRIVERS = Path(__file__).parent / "drivers"
NODE_PACKAGE = DRIVERS / "node_modules/@fails-components/webtransport/package.json"
PEER_PYTHON = ROOT / ".venv-webtransport-py/bin/python"
HTTP3_PYTHON = ROOT / ".venv-http3-peers/bin/python"


def _output(*argv):
    return subprocess.run(argv, capture_output=True, text=True, check=True).stdout.strip()


class Puppet(Process):
    def __init__(self, *argv):
        self.forget()
        self._line = b""
        super().__init__(*argv)

    def forget(self):
        self.events = []
        self.received = defaultdict(bytearray)

    def childDataReceived(self, childFD, data):
        if childFD != 1:
            return super().childDataReceived(childFD, data)
        *lines, self._line = (self._line + data).split(b"\n")
        for event in (json.loads(each) for each in lines if each.startswith(b"{")):
            if "data" in event:
                event["data"] = b64decode(event["data"])
            if event["event"] == "data":
                self.received[event["stream"]] += event["data"]
            else:
                self.events.append(event)
        return self.changed()

    def do(self, op, **fields):
        if "data" in fields:
            fields["data"] = b64encode(fields["data"]).decode()
        self.transport.write(json.dumps({"op": op, **fields}).encode() + b"\n")

    def write(self, stream, data):
        for start in range(0, len(data), 65536):
            self.do("write", stream=stream, data=data[start : start + 65536])

    def open(self, stream, uni=False):
        self.do("open", stream=stream, uni=uni)
        return self.sees("opened", stream=stream)

    def sees(self, event, **fields):
        wanted = {"event": event, **fields}.items()
        return self.until(lambda: next((e for e in self.events if wanted <= e.items()), None))

    async def gets(self, stream, data):
        await self.until(lambda: len(self.received[stream]) >= len(data))
        assert self.received[stream] == data, "the bytes differ"


class NodePuppet(Puppet):
    def __init__(self):
        if not NODE_PACKAGE.exists():
            missing("@fails-components/webtransport")
        super().__init__(program("node"), DRIVERS / "node.js")

    @staticmethod
    def version():
        package = json.loads(NODE_PACKAGE.read_text())["version"]
        return f"@fails-components/webtransport {package} on Node {_output('node', '--version')}"


class PythonPuppet(Puppet):
    def __init__(self):
        if not PEER_PYTHON.exists():
            missing("webtransport-py")
        super().__init__(PEER_PYTHON, DRIVERS / "webtransport_py.py")

    @staticmethod
    def version():
        script = "from importlib.metadata import version; print(version('webtransport-py'))"
        return f"webtransport-py {_output(PEER_PYTHON, '-c', script)}"


class HTTP3Puppet(Puppet):
    """Each C{connect} or C{listen} starts afresh, so one process serves every case."""

    def __init__(self):
        if not HTTP3_PYTHON.exists():
            missing(self.package)
        super().__init__(HTTP3_PYTHON, DRIVERS / self.driver)

    @classmethod
    def version(cls):
        script = f"from importlib.metadata import version; print(version({cls.package!r}))"
        return f"{cls.package} {_output(HTTP3_PYTHON, '-c', script)}, over HTTP/3"


class PyWebTransportPuppet(HTTP3Puppet):
    package, driver = "pywebtransport", "http3_pywebtransport.py"


class QuinnPuppet(HTTP3Puppet):
    package, driver = "web-transport-quinn", "http3_quinn.py"


class FirefoxPuppet(Puppet):
    def __init__(self):
        super().__init__(sys.executable, DRIVERS / "firefox.py", program("firefox-esr", "firefox"))

    def stop(self):
        # So that the driver lives to kill the browser.
        self.transport.closeStdin()
        return self.ended()

    @staticmethod
    def version():
        return _output(program("firefox-esr", "firefox"), "--version")
