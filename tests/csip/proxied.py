"""The API behind real nginx proxies that run the files in deploy/, and py20305 as its client."""

import socket
import ssl
import threading
from contextlib import asynccontextmanager, contextmanager

import httpx2
import uvicorn
from py20305.client.csip_client import CsipClient
from py20305.client.tls import TlsConfig
from py20305.events.dispatch import NullDispatcher
from py20305.models.csipaus.elements import doe_limits

from tests.support.servers import wait_for


class Recorded:
    """An application that keeps every XML document that it serves."""

    def __init__(self, app):
        self.app, self.documents = app, []

    async def __call__(self, scope, receive, send):
        async def keeping(message):
            if scope["path"].startswith("/csip/") and message.get("body"):
                self.documents.append(message["body"])
            await send(message)

        await self.app(scope, receive, keeping)


class Inverter(NullDispatcher):
    """The limits in watts that py20305 has put on each device, in order."""

    def __init__(self):
        self.limits = {}

    async def apply_control(self, device_href, derc, curves, **_):
        pairs = doe_limits(derc.dercontrol_base).items()
        limits = {name: value * 10**multiplier for name, (value, multiplier) in pairs}
        if limits:
            self.limits.setdefault(device_href[-40:], []).append(limits)

    apply_default_control = apply_control


@contextmanager
def serving(app):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(uvicorn.Config(app, lifespan="off", log_config=None))
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        try:
            wait_for(lambda: server.started, "the API")
            yield listener.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join()


class Deployed:
    def __init__(self, app, authority, ports):
        self.app, self.authority = app, authority
        self.upstream, self.csip, self.api = ports

    @asynccontextmanager
    async def client(self, certificate, **tls):
        tls = TlsConfig(certificate.pem, certificate.key, self.authority.pem, **tls)
        address = f"https://127.0.0.1:{self.csip}"
        client = CsipClient(address, tls=tls, dispatcher=Inverter(), dcap_path="/csip/dcap")
        try:
            await client.connect()
            yield client
        finally:
            await client.shutdown()

    def https(self, port, certificate=None):
        context = ssl.create_default_context(cafile=self.authority.pem)
        if certificate:
            context.load_cert_chain(certificate.pem, certificate.key)
        return httpx2.Client(base_url=f"https://127.0.0.1:{port}", verify=context, trust_env=False)
