from twisted.application.service import ServiceMaker

webtransport = ServiceMaker(
    "WebTransport", "twisted_webtransport._cli.tap", "A WebTransport server.", "webtransport"
)
