"""
The direction of imports, and our use of libraries' private names.
"""

import ast
import inspect
import re
import subprocess
import sys
from collections import deque
from functools import cache
from pathlib import Path

from aioquic.h3.connection import H3Connection
from aioquic.quic import connection, crypto, recovery, stream
from aioquic.tls import Context
from h2.connection import H2Connection
from h2.frame_buffer import FrameBuffer
from h2.stream import H2Stream
from hpack import Decoder, Encoder
from hpack.table import HeaderTable
from OpenSSL import SSL, _util
from twisted.internet import abstract, asyncioreactor, tcp
from twisted.protocols import tls
from twisted.trial.unittest import SynchronousTestCase
from twisted.web import http
from twisted.web.http import Request
from wsproto import frame_protocol

import twisted_webtransport
from twisted_webtransport._http3 import quic

PACKAGE = Path(twisted_webtransport.__file__).parent
MODULES = {str(p.relative_to(PACKAGE)): ast.parse(p.read_text()) for p in PACKAGE.rglob("*.py")}


def privateNames(tree):
    """Those that it mentions, and those that it assigns or defines."""
    used, made = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            (made if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef)):
            made.add(node.name)
    return [
        {n for n in each if n.startswith("_") and not n.endswith("__")} for each in (used, made)
    ]


def methodsIn(tree):
    classes = (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    return {
        each.name for node in classes for each in node.body if isinstance(each, ast.FunctionDef)
    }


@cache
def namesIn(*things):
    trees = (ast.parse(inspect.getsource(each)) for each in things)
    found = {name for tree in trees for names in privateNames(tree) for name in names}
    # From outside its class, a name with two underscores is written with the class's name.
    return found | {f"_QuicConnection{name}" for name in found if name.startswith("__")}


AIOQUIC = (connection, recovery, stream, Context, H3Connection)
# For each module that may use a library's private names: the library, and the
# names that we assign or override, which a rename would not otherwise break.
BORROWED = {
    "_http2/engine.py": (
        (H2Connection, FrameBuffer, H2Stream),
        {"_data_to_send", "_update_header_buffer"},
    ),
    "_http3/quic/engine.py": (
        AIOQUIC,
        {
            "_cryptos",
            "_handle_padding_frame",
            "_handshake_deadline",
            "_initialize",
            "_local_max_data_window",
            "_send_probe",
            "_write_connection_limits",
            "_write_datagram_frame",
            "_write_stream_frame",
        },
    ),
    "_http3/quic/acks.py": (
        AIOQUIC,
        {"_probe_pending", "_write_ack_frame", "_write_datagram_frame", "_write_stream_frame"},
    ),
    "_http3/quic/idle.py": (
        AIOQUIC,
        {
            "_get_or_create_stream",
            "_get_or_create_stream_for_send",
            "_on_max_stream_data_delivery",
            "_streams",
            "_streams_queue",
            "_write_application",
            "_write_stream_frame",
        },
    ),
    "_http3/quic/runs/sending.py": (
        (*AIOQUIC, crypto),
        {
            "_ack_eliciting_sent_since_receipt",
            "_close_at",
            "_pacing_at",
            "_packet_number",
            "_remote_max_data_used",
            "_write_stream_frame",
        },
    ),
    "_http3/quic/runs/receiving.py": (
        AIOQUIC,
        {
            "_ack_eliciting_sent_since_receipt",
            "_close_at",
            "_initialize",
            "_spin_bit",
            "_spin_highest_pn",
        },
    ),
    # The handshake.
    "_http3/quic/handshake.py": (
        AIOQUIC,
        {
            "_discard_epoch",
            "_get_local_settings",
            "_initialize",
            "_logger",
            "_max_early_data",
            "_request_client_certificate",
            "_server_handle_hello",
            "_session_ticket_fetcher",
            "_session_ticket_handler",
            "_update_traffic_key",
        },
    ),
    "_http3/quic/keys.py": (AIOQUIC, set()),
    # Loss recovery and packet sizes.
    "_http3/quic/path.py": (
        AIOQUIC,
        {
            "_close_event",
            "_loss",
            "_max_datagram_size",
            "_local_initial_source_connection_id",
            "_replenish_connection_ids",
            "_write_application",
        },
    ),
    "_http3/quic/recovery.py": (
        (recovery, recovery.reno),
        {"_detect_loss", "_max_datagram_size", "_pacer"},
    ),
    # Other libraries.
    "_common/eventloop/loops.py": ((asyncioreactor,), set()),
    "_server/tcp/accepting.py": ((tcp.Port,), {"_logger"}),
    "_tls/direct.py": ((SSL.Connection, tls, tcp, abstract), {"_tlsShutdownFinished"}),
    "_tls/transport.py": ((SSL.Connection,), set()),
    "_websocket/codec.py": ((frame_protocol,), {"_frame_decoder", "_parse_more"}),
    "_web/head.py": ((http,), set()),
    "_web/requests.py": ((Request,), {"_respondToBadRequestAndDisconnect"}),
}


class PrivateNames(SynchronousTestCase):
    def test_onlyInOnePlace(self):
        """Every other private name that we use is one that we made."""
        ours = {
            n
            for path, tree in MODULES.items()
            if path not in BORROWED
            for n in privateNames(tree)[1]
        }
        for path, tree in MODULES.items():
            if path not in BORROWED:
                self.assertEqual(privateNames(tree)[0] - ours - {"_exit"}, set(), path)

    def test_listedInTheDocs(self):
        """The page for developers names the same files."""
        page = (PACKAGE.parent / "docs/development.md").read_text()
        section = page.partition("### Libraries")[2].partition("\n## ")[0]
        self.assertEqual(set(re.findall(r"`(_[\w/]+\.py)`", section)), set(BORROWED))

    def test_librariesStillHaveThem(self):
        for path, (library, assigned) in BORROWED.items():
            used, made = privateNames(MODULES[path])
            self.assertLessEqual(assigned, made, path)
            self.assertEqual(((used - made) | assigned) - namesIn(*library), set(), path)
        self.assertTrue(callable(_util.lib.SSL_get_extms_support))

    def test_everyOverrideIsListed(self):
        """An override that was not listed would go unused, and unnoticed, after a rename."""
        for path, (library, assigned) in BORROWED.items():
            overrides = methodsIn(MODULES[path]) & namesIn(*library)
            self.assertEqual(overrides - assigned, set(), path)

    def test_hpackTables(self):
        """These have no underscore, but hpack does not document them, and we replace them."""
        for coder in Encoder(), Decoder():
            self.assertIsInstance(coder.header_table, HeaderTable)
            self.assertIsInstance(vars(coder.header_table)["dynamic_entries"], deque)
        # Our list stands in for the deque, and has only these of its methods.
        called = set(re.findall(r"dynamic_entries\.(\w+)", inspect.getsource(HeaderTable)))
        self.assertIn("appendleft", called)
        self.assertLessEqual(called, {"appendleft", "pop", "clear"})

    def test_hpackTableSize(self):
        """Our encoder overrides the property, and resizes the table by these two steps."""
        self.assertIsInstance(Encoder.header_table_size, property)
        encoder = Encoder()
        encoder.header_table.maxsize = 10
        encoder.table_size_changes = [10]
        self.assertEqual(encoder.encode([]), bytes([0x20 | 10]))


# From the bottom up. Within a floor, only these may import a neighbour.
FLOORS = [
    ("error",),
    ("_common",),
    ("_carrier",),
    ("_capsules", "_tls"),
    ("_link",),
    ("_http2", "_http3", "_websocket"),
    ("_session",),
    ("_server", "_client", "_web"),
    ("_apps", "_groups"),
    ("testing",),
    ("_cli", "__init__"),
]
NEIGHBOURS = {("_server", "_web")}
FLOOR = {name: level for level, names in enumerate(FLOORS) for name in names}


def importsOf(path):
    """Each of our own modules that it imports, for types alone too, with the name taken."""
    for node in ast.walk(MODULES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*path.split("/")[: -node.level], *filter(None, [node.module])]
            base = "/".join(base).replace(".", "/")
            for name in (each.name for each in node.names):
                found = (f"{base}/{name}.py".lstrip("/"), f"{base}.py", f"{base}/__init__.py")
                yield next(each for each in found if each in MODULES), name


def packageOf(path):
    return path.split("/")[0].removesuffix(".py")


class Layers(SynchronousTestCase):
    def test_direction(self):
        """Every module is on a floor, and imports only from those below."""
        for path in MODULES:
            here = packageOf(path)
            for there in {packageOf(each) for each, _ in importsOf(path)} - {here}:
                allowed = FLOOR[there] < FLOOR[here] or (here, there) in NEIGHBOURS
                self.assertTrue(allowed, f"{path} imports {there}")
            self.assertIn(here, FLOOR)

    def test_smallFolders(self):
        """No folder has more than 15 files."""
        for folder in {(PACKAGE / path).parent for path in MODULES}:
            files = [each.name for each in folder.iterdir() if each.is_file()]
            self.assertLessEqual(len(files), 15, folder)

    def test_circles(self):
        """No more than three files can reach each other by imports."""
        reach = {path: {each for each, _ in importsOf(path)} for path in MODULES}
        for via in MODULES:
            for path in MODULES:
                if via in reach[path]:
                    reach[path] |= reach[via]
        for path in MODULES:
            circle = {each for each in reach[path] if path in reach[each]}
            self.assertLessEqual(len(circle), 3, circle)

    def test_appsUseThePublicAPI(self):
        """Apart from the common utilities, they use nothing that a user could not."""
        for path in (each for each in MODULES if packageOf(each) in ("_apps", "_groups")):
            utilities = {"_carrier", "_common", "error"}
            if path in ("_groups/redis/address.py", "_groups/redis/connection.py"):
                # Redis's certificate is judged, and a failure explained, as any other server's.
                utilities.add("_tls")
            for module, name in importsOf(path):
                if packageOf(module) not in (packageOf(path), *utilities):
                    self.assertIn(name, twisted_webtransport.__all__, path)
            used, made = privateNames(MODULES[path])
            # The one exception: a member is a Feeder, so that nothing overtakes its messages.
            allowed = {"_feed", "_sessionDriver"} if path == "_groups/member.py" else set()
            self.assertEqual(used - made, allowed, path)

    def test_aioquicIsInOneFolder(self):
        """Only _http3/quic/ imports aioquic, and the rest use only what that folder exports."""
        folder = "_http3/quic/"
        for path in (each for each in MODULES if not each.startswith(folder)):
            for node in ast.walk(MODULES[path]):
                if isinstance(node, (ast.Import, ast.ImportFrom)):
                    self.assertNotRegex(ast.unparse(node), r"\baioquic\b", path)
            for module, name in importsOf(path):
                if module.startswith(folder):
                    self.assertEqual(module, f"{folder}__init__.py", path)
                    self.assertIn(name, quic.__all__, path)

    def test_quicInterfaceIsExact(self):
        """Its protocols list all that the carrier asks of the engine, and nothing more."""
        carrier = (each for each in MODULES if re.fullmatch(r"_http3/\w+\.py", each))
        nodes = [node for path in carrier for node in ast.walk(MODULES[path])]
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        for protocol, holders in (quic.Quic, ("quic", "_quic")), (quic.HTTP3, ("http",)):
            used = {a.attr for a in attributes if ast.unparse(a.value).split(".")[-1] in holders}
            members = [*vars(protocol), *inspect.get_annotations(protocol)]
            self.assertEqual(used, {each for each in members if not each.startswith("_")})

    def test_aioquicIsOptional(self):
        """The package can be imported where aioquic cannot."""
        program = "import sys; sys.modules['aioquic'] = None; import twisted_webtransport"
        subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent, check=True)

    def test_capsulesHaveNoIO(self):
        for path, tree in MODULES.items():
            for node in ast.walk(tree) if packageOf(path) == "_capsules" else ():
                if isinstance(node, (ast.Import, ast.ImportFrom)):
                    name = getattr(node, "module", None) or node.names[0].name
                    self.assertNotIn(name.split(".")[0], ("twisted", "time", "socket", "h2"), path)

    def test_testsAreApart(self):
        """No test module imports another."""
        for path in (PACKAGE.parent / "tests").glob("*/*.py"):
            self.assertNotRegex(path.read_text(), r"(?m)^ *(from|import) [\w. ]*\btest_\w+", path)
