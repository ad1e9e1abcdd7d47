"""
The fuzz targets still run, and what they have found stays mended.
"""

import ssl

from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from fuzz.targets import SEEDS
from twisted_webtransport import ServerCertificate, error

from ..support.case import Case
from ..support.certificates import Issued, saved


class Findings(Case):
    def test_seeds(self):
        """Each target makes its own assertions."""
        for target, seeds in SEEDS.items():
            for seed in seeds:
                target(seed)

    def test_damagedPublicKey(self):
        """Damage that shows only when a field is used is reported like any other."""
        issued = Issued()
        point = issued.key.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        damaged = issued.certificate.public_bytes(Encoding.DER).replace(
            point, point[:33] + bytes(32)
        )
        file = saved(self, ssl.DER_cert_to_PEM_cert(damaged).encode(), issued.keyPEM())
        failure = self.assertRaises(error.CertificateError, ServerCertificate.fromFiles, file)
        self.assertIn("is damaged", str(failure))
