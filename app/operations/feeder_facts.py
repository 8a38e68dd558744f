"""What an upload is checked against."""

from sqlalchemy.orm import Session

from app.operations.access import LOCAL_OPERATOR, Principal
from app.operations.customers import load_customers
from app.operations.networks import network_in_use, require_network
from app.store.tables import Feeder
from app.tables.feeder_facts import FeederFacts, plausible_kw


def feeder_facts(
    session: Session, feeder: Feeder, principal: Principal = LOCAL_OPERATOR
) -> FeederFacts:
    require_network(feeder)
    report = network_in_use(session, feeder).report
    assert report is not None
    mean_load_kw = report["load_kw"] / max(report["customers"], 1)
    customers = load_customers(session, feeder, principal).values()
    return FeederFacts(
        timezone=feeder.timezone,
        interval=feeder.interval,
        plausible_kw={
            each.id: plausible_kw(mean_load_kw, each.export_limit_kw, each.import_limit_kw)
            for each in customers
        },
        with_aggregator={each.id for each in customers if each.aggregator},
        has_hidden_customers=not principal.sees_everything,
    )
