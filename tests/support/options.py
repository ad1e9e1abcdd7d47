"""
The plugin's options, as from a command line.
"""

from twisted_webtransport._cli.tap import Options


def parsed(*arguments):
    options = Options()
    options.parseOptions([str(each) for each in arguments])
    return options
