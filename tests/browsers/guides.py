"""
What the tests of the manual's guides share.
"""

import re

from ..support.processes import ROOT

LOG_IN = """
await until(() => $('#login')?.onsubmit)
$('#user').value = 'ann'
$('#password').value = args.password
$('#login button').click()
"""


def block(page, language):
    text = (ROOT / f"docs/{page}.md").read_text()
    return re.search(rf"(?ms)^```{language}\n(.*?)^```", text)[1]
