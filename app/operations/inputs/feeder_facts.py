"""What an upload is checked against."""

from collections.abc import Iterable

from sqlalchemy.orm import Session

from app.operations.access import LOCAL_OPERATOR, Principal
from app.operations.inputs.customers import load_customers
from app.operations.inputs.networks import network_in_use, require_network
from app.store.tables import Feeder
from app.tables.feeder_facts import FeederFacts, plausible_kw
from solver_core.formats.result import Notice
from solver_core.notices import some_of


def feeder_facts(
    session: Session, feeder: Feeder, principal: Principal = LOCAL_OPERATOR
) -> FeederFacts:
    require_network(feeder)
    report = network_in_use(session, feeder).report
    assert report is not None
    customers = load_customers(session, feeder, principal).values()
    return FeederFacts(
        timezone=feeder.timezone,
        interval=feeder.interval,
        plausible_kw={
            each.id: plausible_kw(report, each.export_limit_kw, each.import_limit_kw)
            for each in customers
        },
        with_aggregator={each.id for each in customers if each.aggregator},
        has_hidden_customers=not principal.sees_everything,
    )


def watts_warnings(
    facts: FeederFacts, field: str, powers_kw: Iterable[tuple[str, float]]
) -> list[Notice]:
    """A program has named the unit in each key, so it is believed, where a table is refused."""
    suspects = some_of(name for name, kw in powers_kw if abs(kw) > facts.plausible_kw[name])
    message = f"{field} is so large that it looks like watts for {suspects}"
    return [Notice(code="looks_like_watts", message=message)] if suspects else []
