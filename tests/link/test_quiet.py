"""
What it costs to keep a quiet connection alive.
"""

from collections import Counter

from ..model.scene import DEFAULT
from .cases import OUR_CLIENTS, casesOf


class Quiet:
    def test_oneEndProbes(self):
        """Between two of our ends the client does all the probing, so probes never cross."""
        scene, probes = self.start(latency=0.05), Counter()
        for end in (scene.client, scene.server):
            link = end.session._sessionDriver.carrier.link

            def probe(end=end, original=link.probe):
                probes[end] += 1
                original()

            self.patch(link, "probe", probe)
        scene.advance(10 * DEFAULT.idleTimeout)
        scene.expectAlive()
        self.assertEqual(probes[scene.server], 0)
        self.assertGreaterEqual(probes[scene.client], 20)


globals().update(
    casesOf(Quiet, {name: way for name, way in OUR_CLIENTS.items() if name.endswith("client")})
)
