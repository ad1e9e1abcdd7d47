"""
What the tests of the manual's guides share.
"""

import re
from pathlib import Path

from ..support.manual import pattern
from ..support.processes import ROOT, missing

FRONT_END = Path(__file__).with_name("front_end")
# Offline, so that a missing tool is an error and is never fetched.
NPM_SETTINGS = {"npm_config_offline": "true", "npm_config_audit": "false", "NO_COLOR": "1"}

# On a busy machine the module's WebSocket could be ready before HTTP/3.
WITHOUT_WEBSOCKET = "window.WebSocket = undefined;"

LOG_IN = """
await until(() => $('#login')?.onsubmit)
$('#user').value = 'ann'
$('#password').value = args.password
$('#login button').click()
"""

SHOWN = """
const lines = () => document.body.innerText.trim().split('\\n')
const deadline = Date.now() + 30000
await until(() => lines().length >= args.count && lines()[0] || Date.now() > deadline)
const loaded = [location.href, ...performance.getEntriesByType('resource').map((x) => x.name)]
return [lines().join('\\n'), loaded.map((url) => new URL(url).pathname)]
"""


def block(page, language):
    text = (ROOT / f"docs/{page}.md").read_text()
    return re.search(rf"(?ms)^```{language}\n(.*?)^```", text)[1]


def tool(name, folder=FRONT_END):
    path = folder / "node_modules" / ".bin" / name
    return path if path.exists() else missing(name)


async def visit(case, browser, block):
    """Check that a browser block's page shows its text. Returns the files that the page loaded."""
    url, expected = block.strip().split("\n\n")
    await browser.go(url)
    shown, paths = await browser.run(SHOWN, count=len(expected.splitlines()))
    case.assertTrue(re.fullmatch(pattern(expected), shown), f"{url}\n{shown}")
    return {"public" + re.sub("/$", "/index.html", each) for each in paths}
