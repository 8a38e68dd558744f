"""Who is calling: the holder of the certificate that the TLS proxy has checked."""

import hmac
import json
import ssl
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import unquote

from fastapi import HTTPException
from sqlalchemy import FromClause, Select, String, Text, cast, select
from sqlalchemy.orm import Session
from starlette.datastructures import Headers

from app.csip.mapping.identifiers import lfdi_of, pen_digits_of
from app.operations.access import Principal
from app.schemas.csip import CsipClientSettings
from app.schemas.keys import Role
from app.settings import Settings
from app.store.batches import Batched
from app.store.csip import EVERY_CLIENT, NO_AGGREGATOR, CsipClient
from app.store.tables import ApiKey, Customer

# Among the settings for every client, where release 0.1 had given out mRIDs in that form.
PEN_IN_HEX = "pen_in_hex"


class Client(NamedTuple):
    """An aggregator acts as its key. Any other certificate is a device, with a customer or none."""

    lfdi: str
    principal: Principal
    settings: CsipClientSettings
    pen_digits: str  # which end the mRIDs that it is served

    @property
    def registrant(self) -> str:
        """The name under which the devices that it registers are kept."""
        return self.principal.aggregator or NO_AGGREGATOR


def certified_lfdi(headers: Headers, proxy_secret: str) -> str:
    given = headers.get("x-proxy-secret", "").encode("latin-1")
    if not hmac.compare_digest(given, proxy_secret.encode()):
        raise HTTPException(403, "CSIP-AUS is served only through its TLS proxy")
    try:
        # Of two, one was added to the proxy's own, and there is no telling which.
        (escaped,) = headers.getlist("x-forwarded-client-cert")
        return _lfdi_in(escaped)
    except ValueError:
        raise HTTPException(403, "the TLS proxy must pass on one client certificate") from None


@lru_cache(maxsize=16_384)  # as unescaping is slow
def _lfdi_in(escaped_pem: str) -> str:
    if not (certificate := ssl.PEM_cert_to_DER_cert(unquote(escaped_pem))):
        raise ValueError("the certificate is empty")
    return lfdi_of(certificate)


def clients_with(settings: Settings, session: Session, lfdis: Sequence[str]) -> list[Client]:
    distinct = list(dict.fromkeys(lfdis))
    rows = _CLIENTS.fetch_all(session, [(lfdi,) for lfdi in distinct])
    clients = {}
    for lfdi, (row,) in zip(distinct, rows, strict=True):
        key_id, aggregator, key_feeder_id, expiry, feeder_id, customer_id, for_all, own = row
        if key_id is not None:
            principal = Principal(
                key_id, Role.AGGREGATOR, aggregator, key_feeder_id, expires_at=expiry
            )
        else:
            principal = Principal(f"lfdi:{lfdi}", Role.DEVICE, None, feeder_id, customer_id)
        client_settings, was_in_hex = _laid_over(for_all, own)
        in_hex = settings.csip_pen_form == "hex" if settings.csip_pen_form else was_in_hex
        digits = pen_digits_of(settings.csip_pen, in_hex=in_hex)
        clients[lfdi] = Client(lfdi, principal, client_settings, digits)
    return [clients[lfdi] for lfdi in lfdis]


@lru_cache(maxsize=1024)  # most clients have the same few
def _laid_over(for_all_json: str | None, own_json: str | None) -> tuple[CsipClientSettings, bool]:
    stored = json.loads(for_all_json or "{}") | json.loads(own_json or "{}")
    was_in_hex = stored.pop(PEN_IN_HEX, False)
    return CsipClientSettings(**stored), was_in_hex


def _query(wanted: FromClause) -> Select[*tuple[Any, ...]]:
    stored = select(cast(CsipClient.settings, Text))
    columns: list[Any] = [
        ApiKey.id,
        ApiKey.aggregator,
        ApiKey.feeder_id,
        ApiKey.expires_at,
        Customer.feeder_id,
        Customer.id,
        stored.where(CsipClient.lfdi == EVERY_CLIENT).scalar_subquery(),
        stored.where(CsipClient.lfdi == wanted.c.lfdi).scalar_subquery(),
    ]
    return (
        select(*columns)
        .select_from(wanted)
        .outerjoin(ApiKey, (ApiKey.lfdi == wanted.c.lfdi) & ApiKey.revoked_at.is_(None))
        .outerjoin(Customer, Customer.lfdi == wanted.c.lfdi)
    )


_CLIENTS = Batched(_query, lfdi=String())
