"""
An echo on webtransport-py's sans-IO core: webtransport_py.py PEM

It never raises its first limits, so they start as high as they go.
"""

import asyncio
import ssl
import sys

from webtransport.webtransport_ext import h2


class Echo(asyncio.Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:
        config = h2.Config()
        config.is_server = True
        config.wt_initial_max_data = config.wt_initial_max_stream_data = 2**32 - 1
        config.wt_initial_max_streams_bidi = 2**20
        self.transport, self.session = transport, h2.Session.create_server(config)
        self.flush()

    def data_received(self, data: bytes) -> None:
        session = self.session
        session.receive(data)
        while (event := session.next_event()) is not None:
            if event.type == h2.EventType.STREAM_DATA:
                session.send_stream_data(event.session_id, event.stream_id, event.data, event.fin)
            elif event.type == h2.EventType.DATAGRAM:
                session.send_datagram(event.session_id, event.data)
            elif event.type == h2.EventType.SESSION_READY:
                session.accept_session(event.session_id)
        self.flush()

    def flush(self) -> None:
        self.transport.write(b"".join(iter(lambda: self.session.send() or b"", b"")))


async def main() -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(sys.argv[1])
    context.set_alpn_protocols(["h2"])
    server = await asyncio.get_running_loop().create_server(Echo, "127.0.0.1", 0, ssl=context)
    print(f"listening at :{server.sockets[0].getsockname()[1]} ", flush=True)
    await server.serve_forever()


asyncio.run(main())
