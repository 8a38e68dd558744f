"""An OpenID Connect provider on loopback, which can be told to issue bad tokens.

It signs with `cryptography` alone, so that the library under test is not also the reference.
"""

import base64
import hashlib
import hmac
import json
import secrets
import threading
import time
from contextlib import contextmanager
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus, urlencode, urlsplit

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

CLIENT_ID, CLIENT_SECRET = "leeway", "a+secret %2F with:marks"
GROUPS = {
    "control-room": {"role": "operator"},
    "planners": {"role": "viewer"},
    "north-crew": {"role": "operator", "tags": ["north"]},
    "south-watch": [{"role": "viewer", "tags": ["South"]}],
}


def encoded(data):
    raw = data if isinstance(data, bytes) else json.dumps(data).encode()
    return base64.urlsafe_b64encode(raw).rstrip(b"=").decode()


def settings_for(issuer, dashboard):
    return {
        "oidc_issuer": issuer,
        "oidc_client_id": CLIENT_ID,
        "oidc_client_secret": CLIENT_SECRET,
        "oidc_redirect_url": f"{dashboard}/",
        "oidc_groups": json.dumps(GROUPS),
    }


def new_key():
    return rsa.generate_private_key(65537, 2048)


class Provider:
    """`person` is who signs in next. `claims` are laid over the ID token's, and None drops one."""

    def __init__(self, port):
        self.issuer = f"http://127.0.0.1:{port}/realm"
        self.key, self.key_id, self.strangers_key = new_key(), "first", new_key()
        self.reset()

    def reset(self):
        self.person = {"sub": "id 7", "name": "<b>Test</b> Person", "email": "Test@example.org"}
        self.person["groups"] = ["control-room", "canteen"]
        self.claims, self.metadata, self.user_info, self.forgery = {}, {}, {}, None
        self.clock, self.is_down, self.last_request, self._codes = time.time, False, None, {}

    def rotate_key(self):
        self.key, self.strangers_key, self.key_id = (
            self.strangers_key,
            self.key,
            secrets.token_hex(),
        )

    def authorize(self, url):
        """What it adds to the address that it sends the browser back to."""
        asked = self.last_request = dict(parse_qsl(urlsplit(url).query))
        assert (asked["response_type"], asked["code_challenge_method"]) == ("code", "S256")
        assert (asked["client_id"], asked["scope"].split()[0]) == (CLIENT_ID, "openid")
        self._codes[code := secrets.token_urlsafe()] = asked
        return {"code": code, "state": asked["state"]}

    def answer(self, url, headers, form):
        """A status, and a document or a page."""
        path = urlsplit(url).path.removeprefix("/realm/")
        if self.is_down:
            return 502, "Bad gateway"
        if path == ".well-known/openid-configuration":
            names = ("authorization_endpoint", "token_endpoint", "userinfo_endpoint", "jwks_uri")
            endpoints = {name: f"{self.issuer}/{name}" for name in names}
            return 200, {"issuer": self.issuer, **endpoints, **self.metadata}
        if path == "jwks_uri":
            modulus = self.key.public_key().public_numbers().n.to_bytes(256)
            key = {"kty": "RSA", "kid": self.key_id, "n": encoded(modulus), "e": "AQAB"}
            return 200, {"keys": [key]}
        if path == "authorization_endpoint":
            query = urlencode(self.authorize(url))
            back = escape(f"{self.last_request['redirect_uri']}?{query}")
            return 200, f'<link rel="icon" href="data:,"><a href="{back}">Continue</a>'
        if path == "userinfo_endpoint" and headers["Authorization"] == "Bearer access":
            return 200, self.person | self.user_info
        return self._exchange(headers, form) if path == "token_endpoint" else (404, "")

    def _exchange(self, headers, form):
        basic = base64.b64decode(headers.get("Authorization", "").removeprefix("Basic ")).decode()
        given = [*map(unquote_plus, basic.split(":"))]
        if self.metadata.get("token_endpoint_auth_methods_supported") == ["client_secret_post"]:
            given = [form.get("client_id"), form.get("client_secret")]
        if given != [CLIENT_ID, CLIENT_SECRET]:
            return 401, {"error": "invalid_client"}
        asked = self._codes.pop(form["code"], {})
        challenge = encoded(hashlib.sha256(form["code_verifier"].encode()).digest())
        expected = (asked.get("code_challenge"), asked.get("redirect_uri"))
        if (challenge, form["redirect_uri"]) != expected:
            return 400, {"error": "invalid_grant"}
        token = self._id_token(asked["nonce"])
        return 200, {"access_token": "access", "token_type": "Bearer", "id_token": token}

    def _id_token(self, nonce):
        now = int(self.clock())
        claims = {"iss": self.issuer, "aud": CLIENT_ID, "iat": now, "exp": now + 300}
        claims |= {"nonce": nonce} | self.person | self.claims
        claims = {name: value for name, value in claims.items() if value is not None}
        algorithm = self.forgery if self.forgery in ("none", "HS256") else "RS256"
        header = encoded({"alg": algorithm, "kid": self.key_id})
        signed = f"{header}.{encoded(claims)}".encode()
        key = self.strangers_key if self.forgery == "stranger" else self.key
        signature = key.sign(signed, padding.PKCS1v15(), hashes.SHA256())
        if self.forgery == "none":
            signature = b""
        if self.forgery == "HS256":
            form = (serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
            signature = hmac.digest(key.public_key().public_bytes(*form), signed, "sha256")
        if self.forgery == "tampered":
            claims["sub"] = "someone else"
        return f"{header}.{encoded(claims)}.{encoded(signature)}"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        status, body = self.server.provider.answer(self.path, self.headers, dict(parse_qsl(sent)))
        is_page = isinstance(body, str)
        self.send_response(status)
        self.send_header("Content-Type", "text/html" if is_page else "application/json")
        self.end_headers()
        self.wfile.write((body if is_page else json.dumps(body)).encode())

    do_POST = do_GET  # noqa: N815

    def log_message(self, *_):
        pass


@contextmanager
def running_provider():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.provider = Provider(server.server_port)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.provider
        finally:
            server.shutdown()
