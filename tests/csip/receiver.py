"""An aggregator's server for notifications, on loopback."""

import ssl
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.csip.driver import validated


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        receiver = self.server
        body = self.rfile.read(int(self.headers["Content-Length"]))
        receiver.may_answer.wait(60)
        receiver.received.append((self.headers["Content-Type"], body))
        self.send_response(receiver.status)
        self.send_header("Location", receiver.location)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Receiver(ThreadingHTTPServer):
    status, location = 201, "/"

    def __init__(self, certificate, clients_authority):
        super().__init__(("127.0.0.1", 0), _Handler)
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=clients_authority.pem)
        context.load_cert_chain(certificate.pem, certificate.key)
        context.verify_mode = ssl.CERT_REQUIRED
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.host = f"127.0.0.1:{self.server_port}"
        self.uri = f"https://{self.host}/notify"
        self.received, self.may_answer = [], threading.Event()
        self.may_answer.set()

    def take(self):
        """The notifications since the last call, each of which must pass the XSDs."""
        taken, self.received = self.received, []
        assert {media_type for media_type, _ in taken} <= {"application/sep+xml"}
        return [validated(body) for _, body in taken]

    def handle_error(self, *_):
        """A client that refuses the certificate hangs up."""


@contextmanager
def receiving(certificate, clients_authority):
    with Receiver(certificate, clients_authority) as receiver:
        thread = threading.Thread(target=receiver.serve_forever, args=[0.01])
        thread.start()
        try:
            yield receiver
        finally:
            receiver.may_answer.set()
            receiver.shutdown()
            thread.join()
