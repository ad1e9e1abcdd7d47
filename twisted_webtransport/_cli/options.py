"""
The options of C{twistd webtransport}.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import fields

from twisted.python import usage

from .._capsules.dialects import DIALECTS
from .._carrier.congestion import CONGESTION_CONTROLS, DEFAULT_CONGESTION_CONTROL
from .._carrier.limits import Limits, optionFor
from .._common.redaction import mayHoldKey
from .._tls.authorities import Authorities
from .operations.jsonlog import cannotStart, prepareRunner
from .operations.mistakes import explainUsageError, warnOfRepeats
from .reactors import chooseReactor


# usage.Options makes an option of each opt_ method, with its docstring as the help. The options
# that repeat are declared in that way, and gather their values in lists.
class Options(usage.Options):
    synopsis = "[options]"
    longdesc = "A WebTransport server. With no route or application, it serves an echo at /echo."

    optParameters = [
        ["port", "p", None, "The port; 4433 unless there is a --listen option", usage.portCoerce],
        ["interface", "i", None, "The address for --port; all of them unless set."],
        ["passphrase-file", None, None, "For encrypted files; or set $WEBTRANSPORT_PASSPHRASE."],
        ["client-ca", None, None, "Require client certificates from the authorities in this file."],
        ["path", None, None, "A folder of static files to serve on the same port."],
        ["site", None, None, "module:name of a Site, a resource, or a function that returns one."],
        ["wsgi", None, None, "module:name of a WSGI application to serve on the same port."],
        ["asgi", None, None, "module:name of an ASGI application, such as FastAPI's."],
        ["max-body-size", None, "100M", "The largest request body for --site, --wsgi or --asgi."],
        ["health", None, None, "A path that answers 200 until shutdown begins."],
        [
            "proxy-ca",
            None,
            None,
            "The authorities to trust upstream; the platform's unless set.",
        ],
        ["workers", None, None, "Serve from this many processes; auto is one for each processor."],
        ["worker-timeout", None, "30", "Seconds for which a worker may be stuck; 0 for no limit."],
        ["metrics", None, None, "A loopback port, or any endpoint, for Prometheus metrics."],
        ["proxy-dialect", None, "auto", "The dialect to speak upstream."],
        ["proxy-http3", None, "off", "Whether to use HTTP/3 upstream: off, prefer or only."],
        [
            "congestion-control",
            None,
            DEFAULT_CONGESTION_CONTROL,
            f"What sets the rate at which HTTP/3 sends: {', '.join(CONGESTION_CONTROLS)}.",
        ],
        ["dialect", None, "auto", f"One of {', '.join(DIALECTS)}."],
        ["fallback-dialect", None, "draft-14", "What auto speaks to a client that gives no sign."],
        *(
            [optionFor(each.name), None, each.default, each.metadata["help"]]
            for each in fields(Limits)
        ),
    ]
    optFlags = [
        ["http3", None, "Also serve HTTP/3, on UDP at the same port."],
        ["websocket", None, "Also accept sessions over WebSockets, and serve /webtransport.js."],
        ["log-json", None, "Write the log as one JSON object on each line."],
        ["trace", None, "Log a line for each capsule."],
        ["keylog", None, "Append TLS secrets to $SSLKEYLOGFILE."],
    ]

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        routes = ("route", "forward", "proxy", "route-dialect")
        for name in ("listen", "listen-plain", "trusted-proxy", "allow-origin", *routes):
            self[name] = []
        self["certificate"], self["privkey"] = [], []
        # What has been loaded for --client-ca and --proxy-ca, by the option's name.
        self.authorities: dict[str, Authorities] = {}

    def parseOptions(self, options: Sequence[str] | None = None) -> None:
        arguments = sys.argv[1:] if options is None else options
        try:
            super().parseOptions(arguments)  # type: ignore[no-untyped-call]
            if self["log-json"] and self.parent is not None:
                prepareRunner(self.parent)
        except usage.UsageError as error:
            why = explainUsageError(self, arguments, error)
            if mayHoldKey(why) or mayHoldKey(str(error)):
                why = "an argument looks like a key or certificate; give its file's name"
        else:
            warnOfRepeats(self, arguments)
            return
        # Raised outside the except block, so that an error which quotes a key is not chained.
        if self.parent is None:
            raise usage.UsageError(why)
        # Given a UsageError, twistd would bury the line under the whole of its help.
        raise cannotStart(why, asJSON="--log-json" in arguments)

    def postOptions(self) -> None:
        # makeService would be too late: twist installs the default reactor before it calls that.
        if self.parent is not None:
            try:
                chooseReactor(self)
            except ValueError as error:
                raise cannotStart(str(error), asJSON=self["log-json"]) from None

    def opt_certificate(self, path: str) -> None:
        """A PEM, DER or PKCS#12 file; a development one unless set. Repeats, for other names."""
        self["certificate"].append(path)

    def opt_privkey(self, path: str) -> None:
        """Its key, if that is in another file. Repeats, in the order of the certificates."""
        self["privkey"].append(path)

    opt_c = opt_certificate
    opt_k = opt_privkey

    def opt_cert(self, path: str) -> None:
        """The same as --certificate, as the client spells it."""
        self.opt_certificate(path)

    def opt_key(self, path: str) -> None:
        """The same as --privkey, as the client spells it."""
        self.opt_privkey(path)

    def opt_listen(self, endpoint: str) -> None:
        """Listen on HOST:PORT, or a Twisted endpoint such as tcp6:443. Repeats."""
        self["listen"].append(endpoint)

    def opt_listen_plain(self, endpoint: str) -> None:
        """Listen without TLS, for a proxy that ends it. Needs --websocket. Repeats."""
        self["listen-plain"].append(endpoint)

    def opt_trusted_proxy(self, address: str) -> None:
        """Believe X-Forwarded-For and -Proto from this address, network, or unix. Repeats."""
        self["trusted-proxy"].append(address)

    def opt_route(self, route: str) -> None:
        """PATH=module:Name of a session class or factory. Repeats."""
        self["route"].append(route)

    def opt_forward(self, route: str) -> None:
        """PATH=ENDPOINT joins each bidirectional stream to a TCP or UNIX service. Repeats."""
        self["forward"].append(route)

    def opt_proxy(self, route: str) -> None:
        """PATH=URL proxies sessions to another WebTransport server. Repeats."""
        self["proxy"].append(route)

    def opt_route_dialect(self, pin: str) -> None:
        """PATH=DIALECT pins the dialect of one route. Repeats."""
        self["route-dialect"].append(pin)

    def opt_allow_origin(self, origin: str) -> None:
        """Admit another origin, https://*.example.com, * (all but null) or null. Repeats."""
        self["allow-origin"].append(origin)
