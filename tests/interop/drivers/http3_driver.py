"""
What the two asyncio HTTP/3 drivers share: the commands in ../puppet.py, and their order.
"""

import asyncio
import json
import sys
from base64 import b64decode, b64encode
from collections import defaultdict


class Driver:
    """One session. A subclass adds the calls that are its library's own."""

    current = None

    def __init__(self):
        Driver.current = self
        self.senders, self.receivers, self.tasks = {}, {}, {}
        self.turns = defaultdict(asyncio.Lock)
        self.arrivals = 0

    def emit(self, event, **fields):
        if "data" in fields:
            fields["data"] = b64encode(fields["data"]).decode()
        if self is Driver.current:
            print(json.dumps({"event": event, **fields}), flush=True)

    def spawn(self, coroutine, name=None):
        async def reporting():
            try:
                await coroutine
            except Exception as error:
                self.emit("error", message=repr(error))

        self.tasks[name or coroutine] = asyncio.create_task(reporting())

    def add(self, sender, receiver, name=None):
        event = "stream" if name is None else "opened"
        if name is None:
            name, self.arrivals = f"in{self.arrivals}", self.arrivals + 1
        self.senders[name], self.receivers[name] = sender, receiver
        self.emit(event, stream=name)
        if receiver is not None:
            self.spawn(self.read(name), name)
        return name

    async def obey(self, op, **fields):
        """One stream's commands keep their order, and hold up no other's."""
        if "data" in fields:
            fields["data"] = b64decode(fields["data"])
        async with self.turns[fields.get("stream")]:
            await getattr(self, op)(**fields)

    @classmethod
    async def main(cls):
        commands = asyncio.StreamReader(limit=2**24)
        protocol = asyncio.StreamReaderProtocol(commands)
        await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
        drivers = []
        while line := await commands.readline():
            fields = json.loads(line)
            if fields["op"] in ("connect", "listen"):
                drivers.append(cls())
            drivers[-1].spawn(drivers[-1].obey(**fields))
