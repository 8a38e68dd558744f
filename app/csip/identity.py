"""Who is calling: the holder of the certificate that the TLS proxy has checked."""

import hmac
import ssl
from dataclasses import dataclass
from urllib.parse import unquote

from fastapi import HTTPException
from sqlalchemy import select
from sqlalchemy.orm import Session
from starlette.datastructures import Headers

from app.csip.mapping.identifiers import lfdi_of
from app.operations.access import Principal
from app.schemas.keys import Role
from app.store.tables import ApiKey, Customer


@dataclass(frozen=True)
class Client:
    """An aggregator acts as its key. Any other certificate is a device, with a customer or none."""

    lfdi: str
    principal: Principal


def certified_lfdi(headers: Headers, proxy_secret: str) -> str:
    given = headers.get("x-proxy-secret", "").encode("latin-1")
    if not hmac.compare_digest(given, proxy_secret.encode()):
        raise HTTPException(403, "CSIP-AUS is served only through its TLS proxy")
    try:
        # Of two, one was added to the proxy's own, and there is no telling which.
        (escaped,) = headers.getlist("x-forwarded-client-cert")
        certificate = ssl.PEM_cert_to_DER_cert(unquote(escaped))
    except ValueError:
        certificate = b""
    if not certificate:
        raise HTTPException(403, "the TLS proxy must pass on one client certificate")
    return lfdi_of(certificate)


def client_with(session: Session, lfdi: str) -> Client:
    key = session.scalar(select(ApiKey).where(ApiKey.lfdi == lfdi, ApiKey.revoked_at.is_(None)))
    if key is not None:
        return Client(lfdi, Principal(key.id, Role.AGGREGATOR, key.aggregator, key.feeder_id))
    found = session.execute(select(Customer.feeder_id, Customer.id).where(Customer.lfdi == lfdi))
    feeder_id, customer_id = found.first() or (None, None)
    return Client(lfdi, Principal(f"lfdi:{lfdi}", Role.DEVICE, None, feeder_id, customer_id))
