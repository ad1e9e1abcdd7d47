"""
The options that type checkers are told of are those that the client takes.
"""

from inspect import Parameter, signature

from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import WebTransportClient
from twisted_webtransport._client.options import ConnectOptions


class Options(SynchronousTestCase):
    def test_sameAsTheSignatures(self):
        """Each keyword of a client and of its connect is there, with the same type."""
        taken = {
            name: each.annotation
            for function in (WebTransportClient, WebTransportClient.connect)
            for name, each in signature(function).parameters.items()
            if each.kind is Parameter.KEYWORD_ONLY
        }
        declared = {k: v.__forward_arg__ for k, v in ConnectOptions.__annotations__.items()}
        self.assertEqual(declared, taken)
