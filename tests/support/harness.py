"""
Two ends of a session in memory, with small windows.
"""

import random
from functools import wraps

from twisted.trial.unittest import SkipTest

from twisted_webtransport import (
    Limits,
    WebTransportSession,
)

WINDOW = 65536
SMALL = Limits(streamWindow=WINDOW, maxStreamWindow=WINDOW, sessionWindow=4 * WINDOW, maxStreams=8)
BIG = random.Random(1).randbytes(700_000)


def needs(feature):
    def decorate(test):
        @wraps(test)
        def run(self):
            if feature in self.lacks:
                raise SkipTest(f"no {feature}")
            return test(self)

        return run

    return decorate


class Harness:
    """Mixed with Case, and with the options that choose a dialect."""

    lacks = ()
    serverOptions = {}
    clientOptions = {}

    def start(self, sessions=WebTransportSession, path="/", limits=SMALL, **options):
        self.serve(sessions, limits=limits, **self.serverOptions)
        self.pair = self.net.connect(path, **self.clientOptions, **options)
        return self.pair.client, self.pair.server

    def streams(self, opener, acceptor):
        near = self.wait(opener.openBidirectionalStream())
        return near, self.wait(acceptor.acceptBidirectionalStream())

    def echoed(self, session, data):
        stream = self.wait(session.openBidirectionalStream())
        stream.write(data)
        stream.finish()
        return self.wait(stream.readAll(len(data)), within=10)
