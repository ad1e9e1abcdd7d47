"""
What sessions and streams do, whatever carries them.
"""

from .datagrams import Datagrams
from .delivery import Delivery
from .endings import Endings
from .flow import Flow
from .handshakes import Handshakes
from .streams import Streams


class Behaviour(Handshakes, Streams, Flow, Datagrams, Endings, Delivery):
    lacks = ("streamHeaders",)
