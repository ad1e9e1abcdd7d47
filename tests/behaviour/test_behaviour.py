"""
The behaviour suite, under each dialect and each way of arriving at it.
"""

from ..support.case import Case
from . import Behaviour


class Auto(Behaviour, Case):
    dialect = "draft-16"


class Draft05(Behaviour, Case):
    dialect = "draft-05"
    serverOptions = clientOptions = {"dialect": dialect}


class Draft14(Behaviour, Case):
    dialect = "draft-14"
    serverOptions = {"dialect": dialect}


class Draft16(Behaviour, Case):
    dialect = "draft-16"
    serverOptions = clientOptions = {"dialect": dialect}


class Node(Behaviour, Case):
    dialect = "node"
    serverOptions = {"dialect": dialect}


class Draft05ToAuto(Behaviour, Case):
    dialect = "draft-05"
    clientOptions = {"dialect": dialect}
    # To this client, the server's 0x2b60 = 1 is a session limit.
    connectionsForFive = (5,)


class NodeToAuto(Behaviour, Case):
    dialect = "node"
    clientOptions = {"dialect": dialect}


class Kinnear00(Behaviour, Case):
    dialect = "kinnear-00"
    serverOptions = {"dialect": dialect}
    lacks = ("datagrams", "unidirectionalStreams", "closeReason", "drain", "halfReset")


class HTTP3(Behaviour, Case):
    dialect = "h3"
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}
    connectionsForFive = (5,)


class WebSocket(Behaviour, Case):
    dialect = "websocket"
    serverOptions = clientOptions = {"websocket": True}
    lacks = ("streamHeaders", "keyingMaterial")
    connectionsForFive = (5,)
