"""A TCP relay between two nodes that a test can cut, or silence without closing."""

import math
import select
import socket
import threading
from collections import Counter
from contextlib import suppress


class Relay:
    def __init__(self, port, target, budget=math.inf):
        """A connection is cut once it has carried `budget` bytes in one direction."""
        self.target = target
        self.budget = budget
        self.carried = self.connections = 0
        self._sent_by = Counter()
        self._listener = socket.create_server(("127.0.0.1", port))
        self._other_end = {}
        self._silenced = []
        self._lock = threading.Lock()
        self._open = True
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def cut(self):
        with self._lock:
            for end in self._other_end:
                end.close()
            self._other_end.clear()

    def silence(self):
        """Leaves the current connections half open: nothing arrives, not even a reset."""
        with self._lock:
            self._silenced += self._other_end
            self._other_end.clear()

    def close(self):
        self._open = False
        self._thread.join()
        for end in [self._listener, *self._other_end, *self._silenced]:
            end.close()

    def _serve(self):
        while self._open:
            with suppress(OSError, ValueError):
                readable = select.select([self._listener, *list(self._other_end)], [], [], 0.05)[0]
                with self._lock:
                    for end in readable:
                        self._accept() if end is self._listener else self._forward(end)

    def _accept(self):
        near = self._listener.accept()[0]
        try:
            far = socket.create_connection(self.target)
        except OSError:
            return near.close()
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._other_end |= {near: far, far: near}
        self.connections += 1
        return None

    def _forward(self, end):
        if (other := self._other_end.get(end)) is None:
            return
        with suppress(OSError):
            if data := end.recv(min(1 << 16, max(1, self.budget - self._sent_by[end]))):
                other.sendall(data)
                self.carried += len(data)
                self._sent_by[end] += len(data)
                if self._sent_by[end] < self.budget:
                    return
        for closing in (end, other):
            del self._other_end[closing]
            closing.close()
