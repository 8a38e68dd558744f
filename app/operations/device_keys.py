"""Device keys for many customers at once, and their rotation."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import EARLIEST, LATEST, rfc3339
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import note_devices
from app.operations.inputs.networks import require_network
from app.operations.keys import UNREVOKED, add_key, require_future
from app.schemas.keys import DeviceKeys, IssuedKey, NewDeviceKeys, NewKey, Role
from app.store.tables import ApiKey, Feeder
from app.tables.writing import write_csv
from solver_core.errors import InputError, InputProblem

_CLOCK_SKEW = timedelta(minutes=5)
_COLUMNS = ("feeder", "customer", "id", "key", "expires_at")


def issue_device_keys(
    session: Session, feeder: Feeder, new: NewDeviceKeys, now: datetime
) -> DeviceKeys:
    """The feeder must be locked, so that two calls can't both give a customer a key."""
    require_network(feeder)
    require_future(new.expires_at, now)
    if new.replace_before and new.replace_before > now + _CLOCK_SKEW:
        message = f"must not be after now, {rfc3339(now)}, or a repeat would replace the new keys"
        raise InputError(InputProblem("replace_before", message))
    customers = load_customers(session, feeder)
    if unknown := [
        InputProblem(f"customers[{index}]", f"there is no customer {name!r}")
        for index, name in enumerate(new.customers or ())
        if name not in customers
    ]:
        raise InputError(*unknown)
    wanted = set(new.customers or customers)
    held = select(ApiKey).filter_by(feeder_id=feeder.id, role=Role.DEVICE, replaced_at=None)
    served = set()
    for key in session.scalars(held.where(UNREVOKED).with_for_update()).all():
        if key.customer_id not in wanted:
            continue
        until = key.expires_at or LATEST
        if until > now and key.created_at >= (new.replace_before or EARLIEST):
            served.add(str(key.customer_id))
        else:
            key.replaced_at = now
            key.expires_at = min(until, now + timedelta(hours=new.overlap_hours))
    lacking = sorted(wanted - served)
    terms = NewKey.model_construct(
        role=Role.DEVICE, name=new.name, feeder=feeder.id, expires_at=new.expires_at
    )
    issued = [add_key(session, terms.model_copy(update={"customer": c}), now) for c in lacking]
    note_devices(session, feeder, [customers[name] for name in lacking], now)
    return DeviceKeys(feeder=feeder.id, items=issued, skipped=sorted(served))


def keys_as_csv(keys: Sequence[IssuedKey]) -> str:
    return write_csv(_COLUMNS, ([getattr(key, name) for name in _COLUMNS] for key in keys))
