"""
Works Firefox's HTTP/2 WebTransport client by the commands in ../puppet.py.
"""

import json
import os
import queue
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from marionette_driver.marionette import Marionette

PREFERENCES = {
    "network.webtransport.http2.enabled": True,
    # Nothing but loopback, which Firefox never sends to a proxy.
    "network.proxy.type": 1,
    "network.proxy.http": "127.0.0.1",
    "network.proxy.http_port": 9,
    "network.proxy.ssl": "127.0.0.1",
    "network.proxy.ssl_port": 9,
    "network.proxy.failover_direct": False,
    "network.proxy.allow_bypass": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.dns.disablePrefetch": True,
}


def start(binary, profile):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    preferences = {**PREFERENCES, "marionette.port": port}
    lines = [f"user_pref({json.dumps(k)}, {json.dumps(v)});" for k, v in preferences.items()]
    Path(profile, "user.js").write_text("\n".join(lines))
    flags = ["--headless", "--marionette", "--remote-allow-system-access", "--no-remote"]
    process = subprocess.Popen(
        [binary, *flags, "--profile", profile],
        env={**os.environ, "HOME": profile, "MOZ_CRASHREPORTER_DISABLE": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    return process, Marionette("127.0.0.1", port=port)


def main():
    commands = queue.Queue()

    def read():
        for line in sys.stdin:
            commands.put(json.loads(line))
        commands.put(None)

    threading.Thread(target=read, daemon=True).start()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        process, browser = start(sys.argv[1], profile)
        try:
            browser.start_session({"acceptInsecureCerts": True}, timeout=90)
            browser.set_context("chrome")
            source = Path(__file__).with_suffix(".js").read_text()
            options = {"sandbox": "system", "new_sandbox": False}
            browser.execute_script(f"globalThis.step = (() => {{{source}}})()", **options)
            print(json.dumps({"event": "started"}), flush=True)
            while None not in (batch := take(commands)):
                for event in browser.execute_script(
                    "return step(arguments[0])", [batch], **options
                ):
                    print(json.dumps(event), flush=True)
        finally:
            process.kill()
            process.wait()


def take(commands):
    batch = []
    try:
        while True:
            batch.append(commands.get(timeout=0 if batch else 0.01))
    except queue.Empty:
        return batch


if __name__ == "__main__":
    main()
