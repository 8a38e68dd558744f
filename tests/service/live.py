"""The API on a real socket, in a thread of this process, so that a test can set its clock."""

import socket
import threading
from contextlib import contextmanager

import uvicorn

from tests.support.servers import wait_for


@contextmanager
def listening(application, **options):
    """Yields its address."""
    server = uvicorn.Server(uvicorn.Config(application, log_config=None, lifespan="off", **options))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address = f"{'https' if server.config.is_ssl else 'http'}://127.0.0.1"
        address += f":{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            wait_for(lambda: server.started or not thread.is_alive(), "the API")
            yield address
        finally:
            server.should_exit = True
            thread.join()
