"""A connection point belongs to one customer in the whole fleet.

Release 0.1 allowed repeats, so no index can hold this. Those stay until someone changes them.
"""

from collections.abc import Mapping, Sequence

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.nmi import nmi_in, spellings_of
from app.operations.access import Principal, name_of
from app.schemas.customers import CustomerRecord
from app.store.tables import Customer
from solver_core.errors import InputProblem

_LOCK = 0x4C454558  # any number, as long as every process uses the same


def free_connection_points(
    session: Session,
    principal: Principal,
    customers: Mapping[str, Customer],
    records: Sequence[CustomerRecord],
) -> None:
    """Refuse those that others have. One may move, or be taken from a customer that has left."""
    changing = {
        customers[each.id]: index
        for index, each in enumerate(records)
        if "connection_point_id" in each.model_fields_set
        and _key(each.connection_point_id) != _key(customers[each.id].connection_point_id)
    }
    wanted = {at: point for at in changing.values() if (point := records[at].connection_point_id)}
    if not wanted:
        return
    if session.get_bind().dialect.name == "postgresql":  # SQLite has one writer anyway
        session.execute(select(func.pg_advisory_xact_lock(_LOCK)))
    # SQLite's `lower` knows only ASCII, so a point is also looked for as it is written.
    spellings = {each for point in wanted.values() for each in (point, *spellings_of(point))}
    is_wanted = func.lower(Customer.connection_point_id).in_(
        spellings | {each.lower() for each in spellings}
    )
    holders = {}
    for holder in session.scalars(select(Customer).where(is_wanted)):
        if holder.position is None:
            holder.connection_point_id = None
        elif holder not in changing:
            holders[_key(holder.connection_point_id)] = name_of(session, principal, holder)
    faults = []
    for index, point in wanted.items():
        if _key(point) in holders:
            message = f"{point!r} already belongs to customer {holders[_key(point)]}"
            faults.append(InputProblem(f"customers[{index}].connection_point_id", message))
        holders.setdefault(_key(point), repr(records[index].id))
    if faults:
        raise ConflictError(*faults)


def _key(point: str | None) -> str:
    return (nmi_in(point or "") or point or "").lower()
