"""
Real reverse proxies, run from the files in deploy/ with a test's own ports and paths.

Each function starts one in front of the port C{upstream}, and gives the port of its TLS.
"""

import re
import tempfile

from twisted.internet import reactor
from twisted.internet.endpoints import TCP4ClientEndpoint, connectProtocol
from twisted.internet.error import ConnectError
from twisted.internet.protocol import Protocol

from .certificates import Issued, saved
from .processes import ROOT, freePort, program


def _settings(case, name, upstream, issued=None):
    issued = issued or Issued()
    text = (ROOT / "deploy" / name).read_text()
    text = re.sub(r"127\.0\.0\.1:(8080|8443)", f"127.0.0.1:{upstream}", text)
    return re.sub(r"/etc/\S+\.pem", saved(case, issued.pem, issued.keyPEM()), text)


def _folder(case):
    folder = tempfile.TemporaryDirectory()
    case.addCleanup(folder.cleanup)
    return folder.name


async def whenListening(case, process, port):
    """Give C{port} once it takes connections, or fail if the process exits first."""
    endpoint = TCP4ClientEndpoint(reactor, "127.0.0.1", port)
    while process.status is None:
        try:
            probe = await connectProtocol(endpoint, Protocol())
        except ConnectError:
            continue
        probe.transport.loseConnection()
        return port
    case.fail(process.text)


async def startNginx(case, upstream):
    port = freePort()
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    files = "access_log off;" + "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    settings = _settings(case, "nginx.conf", upstream).replace("http {", "http {" + files)
    settings = settings.replace("listen 443", f"listen 127.0.0.1:{port}")
    process = case.spawn(
        *(program("nginx"), "-p", _folder(case), "-e", "stderr"),
        *("-c", saved(case, settings.encode())),
        *("-g", "daemon off; master_process off; pid pid; error_log stderr;"),
    )
    return await whenListening(case, process, port)


async def startHAProxy(case, upstream, name, issued=None):
    """@param issued: The upstream server's self-signed certificate, if it has TLS."""
    port = freePort()
    settings = _settings(case, name, upstream, issued).replace(":443 ", f"127.0.0.1:{port} ")
    # With few connections allowed, HAProxy needs no more file descriptors than any user has.
    process = case.spawn(program("haproxy"), "-db", "-n", 100, "-f", saved(case, settings.encode()))
    return await whenListening(case, process, port)


async def startCaddy(case, upstream):
    port, folder = freePort(), _folder(case)
    settings = _settings(case, "Caddyfile", upstream)
    settings = settings.replace(":443 {", f":{port} {{\n\tbind 127.0.0.1")
    process = case.spawn(
        *(program("caddy"), "run", "--adapter", "caddyfile"),
        *("--config", saved(case, settings.encode())),
        env={"XDG_CONFIG_HOME": folder, "XDG_DATA_HOME": folder},
    )
    return await whenListening(case, process, port)
