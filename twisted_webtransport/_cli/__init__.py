"""
The two commands.

The server, C{twistd webtransport}: C{options} declares its options, C{tap} makes a service of
them, C{routes} builds its routes, C{applications} builds its site, C{page} is its default page,
C{collector} times its garbage collections, and C{workers} runs it in several processes.

The client, C{webtransport URL}: C{arguments} parses its arguments, C{command} runs it,
C{blocking} does its standard input and output, and C{progress} shows a transfer's progress.

Both use C{units} and C{passphrase}.
"""
