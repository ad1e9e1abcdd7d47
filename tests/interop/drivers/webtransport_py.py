"""
Works webtransport-py's sans-IO HTTP/2 session by the commands in ../puppet.py.

Its asyncio classes wrap the same session, but pass on only stream data.
"""

import asyncio
import json
import ssl
import sys
from base64 import b64decode, b64encode
from urllib.parse import urlsplit

from webtransport.webtransport_ext import h2

Type = h2.EventType


def emit(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


class Puppet:
    def __init__(self):
        self.names, self.ids, self.opening = {}, {}, []
        self.session = None
        self.ready = self.refusing = False

    async def connect(self, url, hash):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.set_alpn_protocols(["h2"])
        parts = urlsplit(url)
        ends = await asyncio.open_connection(parts.hostname, parts.port, ssl=context)
        self.running = asyncio.create_task(self.run(*ends, url))

    async def listen(self, pem, refuse):
        self.refusing = refuse
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(pem)
        context.set_alpn_protocols(["h2"])
        self.server = await asyncio.start_server(self.run, "127.0.0.1", 0, ssl=context)
        emit("listening", port=self.server.sockets[0].getsockname()[1])

    async def run(self, reader, writer, url=None):
        config = h2.Config()
        config.is_server = self.isServer = url is None
        create = h2.Session.create_server if self.isServer else h2.Session.create_client
        self.session, self.writer = create(config), writer
        self.flush()
        while data := await reader.read(65536):
            self.session.receive(data)
            if url is not None:
                self.id, url = self.session.connect(url), None
            while (event := self.session.next_event()) is not None:
                self.handle(event)
            self.flush()

    def flush(self):
        while self.opening:
            name, uni = self.opening[0]
            streamID = self.session.open_stream(self.id, uni)
            if streamID < 0:
                break
            self.opening.pop(0)
            self.names[streamID], self.ids[name] = name, streamID
            emit("opened", stream=name)
        while self.session is not None and (data := self.session.send()):
            self.writer.write(data)

    def name(self, streamID):
        if streamID not in self.names:
            name = self.names[streamID] = f"in{sum(n.startswith('in') for n in self.ids)}"
            self.ids[name] = streamID
            emit("stream", stream=name)
        return self.names[streamID]

    def handle(self, event):
        if event.type == Type.SESSION_READY:
            self.id = event.session_id
            if self.refusing:
                self.session.reject_session(self.id, 404)
                return
            if self.isServer:
                self.session.accept_session(self.id)
            self.ready = True
            emit("ready")
        elif event.type == Type.SESSION_CLOSED:
            closed = {"code": event.error_code, "reason": event.error_message}
            emit("closed" if self.ready else "refused", **closed)
        elif event.type == Type.SESSION_DRAINING:
            emit("draining")
        elif event.type == Type.STREAM_DATA:
            stream = self.name(event.stream_id)
            emit("data", stream=stream, data=b64encode(event.data).decode())
            if event.fin:
                emit("fin", stream=stream)
        elif event.type in (Type.STREAM_RESET, Type.STOP_SENDING):
            kind = "reset" if event.type == Type.STREAM_RESET else "stopped"
            emit(kind, stream=self.name(event.stream_id), code=event.error_code)
        elif event.type == Type.DATAGRAM:
            emit("datagram", data=b64encode(event.data).decode())
        else:
            emit("error", message=event.error_message)

    async def open(self, stream, uni):
        self.opening.append((stream, uni))

    async def write(self, stream, data):
        self.session.send_stream_data(self.id, self.ids[stream], b64decode(data))

    async def finish(self, stream):
        self.session.send_stream_data(self.id, self.ids[stream], b"", True)

    async def reset(self, stream, code):
        self.session.reset_stream(self.id, self.ids[stream], code)

    async def stop(self, stream, code):
        self.session.stop_sending(self.id, self.ids[stream], code)

    async def datagram(self, data):
        self.session.send_datagram(self.id, b64decode(data))

    async def close(self, code, reason):
        self.session.close_session(self.id, code, reason)

    async def drain(self):
        self.session.drain_session(self.id)


async def main():
    puppet, commands = Puppet(), asyncio.StreamReader(limit=2**24)
    protocol = asyncio.StreamReaderProtocol(commands)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
    while line := await commands.readline():
        fields = json.loads(line)
        await getattr(puppet, fields.pop("op"))(**fields)
        puppet.flush()


asyncio.run(main())
