"""
Certificates, trust and TLS connections.

- C{files} reads certificates and keys in any common format, which C{der} tells apart.
- C{identity} is a key with its chain. C{certificate} is the server's, and renews it.
- C{names} chooses among a server's certificates, and C{accepting} is its end of a connection.
- C{authorities} holds the authorities of a file, and renews them.
- C{trust} is a client's policy, and C{verifier} applies OpenSSL's rules to QUIC's chains.
- C{dial} makes a client's connection, and C{resumption} keeps both ends' tickets.
- C{transport} inspects and tunes a connection, and C{direct} speeds up its reads and writes.
"""
