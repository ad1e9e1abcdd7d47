"""
Works pywebtransport by the commands in ../puppet.py.
"""

import asyncio
import socket
import ssl

import pywebtransport as wt
from http3_driver import Driver
from pywebtransport.types import EventType


class PyWebTransport(Driver):
    async def connect(self, url, hash):
        self.client = wt.WebTransportClient(config=wt.ClientConfig(verify_mode=ssl.CERT_NONE))
        try:
            self.begin(await self.client.connect(url=url))
        except wt.WebTransportError as error:
            self.emit("refused", message=repr(error))

    async def listen(self, pem, refuse):
        # It does not take port 0.
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            host, port = probe.getsockname()
        config = wt.ServerConfig(bind_host=host, bind_port=port, certfile=pem, keyfile=pem)
        self.server = wt.WebTransportServer(config=config)
        await self.server.listen()
        self.emit("listening", port=port)
        connection = await anext(self.server.incoming_connections())
        session = await anext(connection.incoming_sessions())
        if refuse:
            await session.reject(status_code=404)
        else:
            await session.accept()
            self.begin(session)

    def relay(self, source, kind, name, **fields):
        def handler(event):
            data = event.data or {}
            self.emit(name, code=data.get("error_code"), reason=data.get("reason"), **fields)

        source.events.on(event_type=kind, handler=handler)

    def begin(self, session):
        self.session = session
        self.relay(session, EventType.SESSION_CLOSED, "closed")
        self.relay(session, EventType.SESSION_DRAINING, "draining")
        self.emit("ready")
        self.spawn(self.accept(session.incoming_bidirectional_streams()))
        self.spawn(self.accept(session.incoming_unidirectional_streams()))
        self.spawn(self.datagrams())

    def adopt(self, stream, name=None):
        name = self.add(stream, stream if hasattr(stream, "read") else None, name)
        self.relay(stream, EventType.STREAM_RESET_RECEIVED, "reset", stream=name)
        self.relay(stream, EventType.STREAM_STOP_SENDING_RECEIVED, "stopped", stream=name)

    async def accept(self, streams):
        async for stream in streams:
            self.adopt(stream)

    async def datagrams(self):
        while True:
            self.emit("datagram", data=await self.session.read_datagram())

    async def read(self, stream):
        while data := await self.receivers[stream].read(max_size=65536):
            self.emit("data", stream=stream, data=data)
        self.emit("fin", stream=stream)

    async def open(self, stream, uni):
        kind = "unidirectional" if uni else "bidirectional"
        self.adopt(await getattr(self.session, f"create_{kind}_stream")(), stream)

    async def write(self, stream, data):
        await self.senders[stream].write_all(data=data)

    async def finish(self, stream):
        await self.senders[stream].write(data=b"", end_stream=True)

    async def reset(self, stream, code):
        await self.senders[stream].reset(error_code=code)

    async def stop(self, stream, code):
        await self.receivers[stream].stop_receiving(error_code=code)

    async def datagram(self, data):
        await self.session.send_datagram(data=data)

    async def close(self, code, reason):
        await self.session.close(error_code=code, reason=reason)

    async def drain(self):
        await self.session.connection.close_gracefully()


asyncio.run(PyWebTransport.main())
