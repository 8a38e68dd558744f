"""The customers that a sender's readings may be for."""

from collections.abc import Collection

from sqlalchemy import case, func, select
from sqlalchemy.orm import Session

from app.operations.access import Principal, visible_customers
from app.operations.inputs.networks import require_network
from app.store.tables import Customer, Feeder, NetworkUpload
from app.tables.feeder_facts import plausible_kw
from app.tables.meters.sites import Site, Sites

_MOST_NAMES_ASKED_FOR = 5000


def meter_sites(
    session: Session, principal: Principal, feeder: Feeder | None, names: Collection[str] = ()
) -> Sites:
    """On one feeder, or on all. A fleet is spared loading where only `names` are wanted."""
    if feeder is not None:
        require_network(feeder)
    query = select(
        Customer.feeder_id,
        Customer.id,
        Customer.connection_point_id,
        Customer.export_limit_kw,
        Customer.import_limit_kw,
    ).where(visible_customers(principal, feeder.id if feeder else None))
    if feeder is None and 0 < len(names) <= _MOST_NAMES_ASKED_FOR:
        query = query.where(
            Customer.id.in_(names) | func.lower(Customer.connection_point_id).in_(names)
        )
    named = case((Feeder.plans_until.is_not(None), NetworkUpload.customer_ids))
    in_use = select(Feeder, NetworkUpload.report, named).join(
        NetworkUpload, NetworkUpload.id == Feeder.network_id
    )
    theirs = in_use.where(Feeder.id.in_(query.with_only_columns(Customer.feeder_id)))
    feeders = {row[0].id: row for row in session.execute(theirs)}
    sites, visitors = list[Site](), list[Site]()
    for feeder_id, name, point, *limits_kw in session.execute(query):
        if feeder_id in feeders:  # unless it came between the two statements
            own, report, standing_ids = feeders[feeder_id]
            assert report is not None
            most_kw = plausible_kw(report, *limits_kw)
            site = Site(name, point, own.timezone, own.interval, most_kw, feeder_id)
            is_visitor = standing_ids is not None and name not in standing_ids and not point
            (visitors if is_visitor else sites).append(site)
    # A customer that a plan moves is in two registers, and its readings go to its usual feeder.
    at_home = {site.id for site in sites} if visitors else set()
    sites += [site for site in visitors if site.id not in at_home]
    return Sites(sites, has_hidden=not principal.sees_everything)
