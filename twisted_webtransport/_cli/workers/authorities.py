"""
The authorities of C{--client-ca} and C{--proxy-ca}, as a supervisor sends them to its workers.

Only the supervisor watches the files. A broken one is then logged once, and a worker that starts
meanwhile trusts what the others do.
"""

from __future__ import annotations

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from ..._tls.authorities import Authorities
from ..options import Options

# Certificates in PEM, by the option's name and then by the purpose's identifier.
Exported = dict[str, dict[str, list[str]]]


def exportAuthorities(options: Options) -> Exported:
    return {
        option: {
            purpose.dotted_string: [each.public_bytes(Encoding.PEM).decode() for each in some]
            for purpose, some in authorities.certificates.items()
        }
        for option, authorities in options.authorities.items()
    }


def importAuthorities(options: Options, exported: Exported) -> None:
    for option, byPurpose in exported.items():
        certificates = {
            x509.ObjectIdentifier(purpose): [
                x509.load_pem_x509_certificate(each.encode()) for each in some
            ]
            for purpose, some in byPurpose.items()
        }
        if option not in options.authorities:
            options.authorities[option] = Authorities(certificates)
        # Replacing them voids tickets, so leave alone the option whose file has not changed.
        elif certificates != options.authorities[option].certificates:
            options.authorities[option].replace(certificates)
