"""
The browser module's send window, on a simulated link under Node.
"""

import json

from ..support.processes import ROOT, LiveCase, program

# It sends all it may for 20 s. Times are in milliseconds, and rates in bytes a millisecond.
SIMULATION = """
const [source, given] = process.argv.slice(1)
const { SendWindow } = await import(source)
const { rate, oneWay, laterRate = rate, laterDownlink = 0, clockStep = 0 } = JSON.parse(given)
const window = new SendWindow(), pending = []
let now = 0, inFlight = 0, linkFreeAt = 0, lateBytes = 0, queued = 0
const send = (size) => {
  const later = now > 5000
  linkFreeAt = Math.max(linkFreeAt, now) + size / (later ? laterRate : rate)
  queued = linkFreeAt - now
  if (linkFreeAt > 15000 && linkFreeAt <= 20000) lateBytes += size
  pending.push({
    size,
    inFlight: (inFlight += size),
    sentAt: now,
    arrivedAt: linkFreeAt + oneWay + (later ? clockStep : 0),
    answeredAt: linkFreeAt + 2 * oneWay + (later ? laterDownlink : 0)
  })
}
for (send(5); now < 20000; ) {
  const journey = pending.shift()
  now = journey.answeredAt
  window.adjust(journey)
  inFlight -= journey.size
  while (inFlight < window.size) send(window.step)
}
console.log(JSON.stringify([lateBytes / 5000 / laterRate, queued]))
"""
LINKS = {
    "slow": {"rate": 125, "oneWay": 10},
    "slow and far": {"rate": 125, "oneWay": 150},
    "fast and far": {"rate": 12_500, "oneWay": 150},
    "slowing down": {"rate": 1250, "oneWay": 20, "laterRate": 125},
    "speeding up": {"rate": 125, "oneWay": 20, "laterRate": 12_500},
    "beside a download": {"rate": 1250, "oneWay": 20, "laterDownlink": 800},
    "a clock set forward": {"rate": 1250, "oneWay": 50, "clockStep": 60_000},
    "a clock set back": {"rate": 1250, "oneWay": 50, "clockStep": -3000},
}


class SendWindow(LiveCase):
    async def test_busyLinkAndShortQueue(self):
        source = (ROOT / "browser/src/websocket/send-window.js").as_uri()
        node = [program("node"), "--input-type=module", "--eval", SIMULATION, source]
        for name, link in LINKS.items():
            process = self.spawn(*node, json.dumps(link))
            used, queued = json.loads((await process.prints(r"\[.*\]"))[0])
            self.assertGreater(used, 0.95, name)
            self.assertLess(queued, 400, name)
