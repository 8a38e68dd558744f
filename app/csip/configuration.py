"""The operator's CSIP-AUS settings: for every client, for one certificate, and for a feeder."""

from datetime import datetime

from sqlalchemy import delete, false, select
from sqlalchemy.orm import Session

from app.schemas.csip import CsipClientSettings, CsipFeederSettings, CsipSettings
from app.store.csip import EVERY_CLIENT, CsipClient, make_due
from app.store.database import insert_or_update
from app.store.tables import Feeder, Json


def settings_for_all(session: Session) -> CsipSettings:
    stored = _stored(session, EVERY_CLIENT)
    return CsipSettings(
        **{name: stored[name] for name in stored.keys() & CsipSettings.model_fields}
    )


def settings_for(session: Session, lfdi: str) -> CsipClientSettings:
    return CsipClientSettings(**settings_for_all(session).model_dump() | _stored(session, lfdi))


def change_settings(session: Session, lfdi: str, changes: CsipSettings, now: datetime) -> None:
    """`lfdi` may be `EVERY_CLIENT`."""
    insert_or_update(session, CsipClient, [{"lfdi": lfdi, "settings": {}}], only_if=false())
    row = session.get_one(CsipClient, lfdi, with_for_update=True)
    row.settings = row.settings | changes.model_dump(exclude_unset=True)
    make_due(session, now, lfdi)


def forget_settings(session: Session, lfdi: str, now: datetime) -> None:
    session.execute(delete(CsipClient).filter_by(lfdi=lfdi))
    make_due(session, now, lfdi)


def feeder_settings(feeder: Feeder) -> CsipFeederSettings:
    return CsipFeederSettings(ramp_s=feeder.ramp_s, fallback_controls=feeder.fallback_controls)


def change_feeder_settings(feeder: Feeder, changes: CsipFeederSettings) -> None:
    for name, value in changes.model_dump(exclude_unset=True).items():
        setattr(feeder, name, value)


def _stored(session: Session, lfdi: str) -> Json:
    return session.scalar(select(CsipClient.settings).filter_by(lfdi=lfdi)) or {}
