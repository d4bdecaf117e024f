"""The rivals' collectives, over a TCP connection between every two nodes.

A ring all-reduce, as in gloo, pays 2(N − 1) latencies. These pay one, or two for fewer bytes.
"""

import selectors
import socket
import time
from itertools import combinations
from typing import NamedTuple

import torch

_PORT = 7500
_HEADERS = 1514 / 1448  # of Ethernet, IP and TCP


class Link(NamedTuple):
    """Of each host: the rate in each direction, and the delay to any other."""

    mbit: float
    delay_ms: float

    def transfer(self, length):
        return 8 * _HEADERS * length / (1e6 * self.mbit)

    def gathering(self, length, nodes):
        """The seconds in which each node gets `length` bytes from every other."""
        return self.delay_ms / 1000 + self.transfer(length * (nodes - 1))

    def scattering(self, length, nodes):
        """For a mean by reduce-scatter and all-gather."""
        return 2 * self.gathering(length / nodes, nodes)

    def averaging(self, length, nodes):
        return min(self.gathering(length, nodes), self.scattering(length, nodes))


class Mesh:
    def __init__(self, rank, sockets, link):
        self.rank, self.nodes = rank, len(sockets) + 1
        self._sockets, self._link = sockets, link
        for each in sockets.values():
            each.setblocking(False)

    @classmethod
    def in_one_process(cls, nodes, link):
        sockets = [{} for _ in range(nodes)]
        for one, other in combinations(range(nodes), 2):
            sockets[one][other], sockets[other][one] = socket.socketpair()
        return [cls(rank, each, link) for rank, each in enumerate(sockets)]

    @classmethod
    def between_hosts(cls, rank, addresses, link):
        with socket.create_server((addresses[rank], _PORT)) as server:
            sockets = {lower: dial(addresses[lower]) for lower in range(rank)}
            for _ in addresses[rank + 1 :]:
                accepted, (address, _) = server.accept()
                sockets[addresses.index(address)] = accepted
        for each in sockets.values():
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return cls(rank, sockets, link)

    def gather(self, data):
        """Each node's bytes, which are all as long."""
        return self._swap([data] * self.nodes)

    def mean(self, vector):
        """It travels in fp16, scaled so that small gradients do not underflow."""
        length, link, nodes = 2 * len(vector), self._link, self.nodes
        if link.gathering(length, nodes) <= link.scattering(length, nodes):
            return sum(map(_from_halves, self.gather(_to_halves(vector)))) / nodes
        parts = torch.nn.functional.pad(vector, (0, -len(vector) % nodes)).view(nodes, -1)
        own = sum(map(_from_halves, self._swap(list(map(_to_halves, parts))))) / nodes
        return torch.cat(list(map(_from_halves, self.gather(_to_halves(own)))))[: len(vector)]

    def close(self):
        for each in self._sockets.values():
            each.close()

    def _swap(self, outgoing):
        incoming = [bytearray(outgoing[self.rank]) for _ in outgoing]
        unsent, unread = list(map(memoryview, outgoing)), list(map(memoryview, incoming))
        with selectors.PollSelector() as selector:
            for rank, each in self._sockets.items():
                selector.register(each, selectors.EVENT_READ | selectors.EVENT_WRITE, rank)
            while selector.get_map():
                for (each, _, _, rank), events in selector.select():
                    if events & selectors.EVENT_WRITE:
                        unsent[rank] = unsent[rank][each.send(unsent[rank]) :]
                    if events & selectors.EVENT_READ and unread[rank]:
                        if not (count := each.recv_into(unread[rank])):
                            raise ConnectionResetError(f"node {rank} has stopped")
                        unread[rank] = unread[rank][count:]
                    wanted = selectors.EVENT_READ * bool(unread[rank])
                    if wanted := wanted | selectors.EVENT_WRITE * bool(unsent[rank]):
                        selector.modify(each, wanted, rank)
                    else:
                        selector.unregister(each)
        return incoming


def dial(address, port=_PORT):
    for _ in range(600):
        try:
            return socket.create_connection((address, port))
        except ConnectionRefusedError:
            time.sleep(0.2)
    raise TimeoutError(f"{address} does not listen")


def _to_halves(vector):
    scale = vector.abs().max().clamp_min(1e-30).view(1)
    return scale.numpy().tobytes() + (vector / scale).half().numpy().tobytes()


def _from_halves(data):
    scale = torch.frombuffer(data, dtype=torch.float32, count=1)
    return torch.frombuffer(data, dtype=torch.float16, offset=4).float().mul_(scale)
