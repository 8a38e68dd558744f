"""Alerts about CSIP-AUS devices and their aggregators."""

from collections import defaultdict
from collections.abc import Collection

from sqlalchemy import func, select, union
from sqlalchemy.orm import Session

from app.schemas.status import Alert
from app.store.csip import IS_CONNECTED, IS_IN_REGISTER, IS_PRESENT, CsipDevice, CsipSubscription
from app.store.tables import Customer
from solver_core.notices import count_of, some_of

_FAILURES_TO_ALERT = 3


def device_alerts(session: Session, feeder_ids: Collection[str]) -> dict[str, list[Alert]]:
    """By feeder."""
    alerts, culprits = defaultdict(list), defaultdict(list)
    ignoring = select(Customer.feeder_id, Customer.id, CsipDevice.ignored_limits).where(
        CsipDevice.ignored_limits.is_not(None), IS_PRESENT, Customer.feeder_id.in_(feeder_ids)
    )
    both_ways = (
        ignoring.join_from(CsipDevice, Customer, on) for on in (IS_IN_REGISTER, IS_CONNECTED)
    )
    for feeder_id, name, directions in sorted(session.execute(union(*both_ways))):
        culprits[feeder_id].append(f"{name} ({directions})")
    for feeder_id, names in culprits.items():
        message = (
            f"the devices of {some_of(names)} say that they follow no such limit, so that power "
            "is not flexible: it belongs in the forecast"
        )
        alerts[feeder_id].append(
            Alert(code="uncontrollable_device", severity="warning", message=message)
        )
    for their_feeder_id, count, error in session.execute(
        select(CsipSubscription.feeder_id, func.count(), func.min(CsipSubscription.last_error))
        .where(CsipSubscription.failures >= _FAILURES_TO_ALERT)
        .where(CsipSubscription.feeder_id.in_(feeder_ids))
        .group_by(CsipSubscription.feeder_id)
    ):
        message = f"{count_of(count, 'subscription')} can't be notified: {error}"
        alerts[their_feeder_id or ""].append(
            Alert(code="notifications_failing", severity="warning", message=message)
        )
    return alerts
