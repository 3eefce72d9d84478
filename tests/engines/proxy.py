"""A loopback proxy in front of a test's own server, which can stall as a broken network does."""

import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import urlsplit

# Far longer than any deadline in the tests. It only keeps a failing test from hanging.
_HANG_SECONDS = 8


class Proxy:
    """Forwards to the port of `url` until it stalls. It then keeps every connection open."""

    def __init__(self, url):
        self._port = urlsplit(url).port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = url.replace(f":{self._port}", f":{self._listener.getsockname()[1]}")
        self.stalled = threading.Event()
        self.stall_on = None  # bytes that stall it when they pass, in either direction
        self._closed = threading.Event()
        self._peers = {}
        self._thread = threading.Thread(target=self._forward)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._thread.join()
        for each in (self._listener, *self._peers):
            each.close()

    def finished(self, call):
        """What `call` returns or raises, provided that it ends while the proxy is still there."""
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(call)
            with suppress(TimeoutError):
                future.exception(_HANG_SECONDS)
            if not future.done():
                self.__exit__()
                raise AssertionError("The call is still waiting for the stalled connection.")
        return future.result()

    def _forward(self):
        while not (self._closed.is_set() or self.stalled.is_set()):
            for ready in select.select([self._listener, *self._peers], [], [], 0.01)[0]:
                if ready is self._listener:
                    near, far = (
                        ready.accept()[0],
                        socket.create_connection(("127.0.0.1", self._port)),
                    )
                    self._peers |= {near: far, far: near}
                elif ready in self._peers:
                    self._pass_on(ready)

    def _pass_on(self, source):
        with suppress(ConnectionError):
            data = source.recv(2**16)
            if self.stall_on and self.stall_on in data:
                self.stalled.set()
            if self.stalled.is_set():
                return
            if data:
                self._peers[source].sendall(data)
                return
        target = self._peers.pop(source)
        del self._peers[target]
        source.close()
        target.close()
