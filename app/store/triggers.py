"""The triggers that log changes for `store.health`.

The database notes a change in the transaction that makes it, so no writer can forget to, and none
pays a round trip. They are put in place after every migration: a change here needs one, if only an
empty one.
"""

from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection, text

from app.store.health import Subject

_PREFIX = "note_change_"
_ANY = ("INSERT", "UPDATE", "DELETE")


class _On(NamedTuple):
    """In the SQL here, `ROW` is the new row, or the one that is deleted."""

    table: str
    events: tuple[str, ...]
    when: str = "TRUE"
    feeder: str = "ROW.feeder_id"
    since: str = "NULL"  # for a watch: the earliest time that the change touches


def _update_of(*columns: str) -> str:
    return f"UPDATE OF {', '.join(columns)}"


_DEVICE_CHANGES = (
    "INSERT",
    "DELETE",
    _update_of("ignored_limits", "feeder_id", "customer_id", "connection_point_id", "removed_at"),
)
_DEVICES = (
    _On("csip_devices", _DEVICE_CHANGES),
    _On("csip_devices", (_update_of("feeder_id"),), feeder="OLD.feeder_id"),
    _On(
        "csip_devices",
        _DEVICE_CHANGES,
        feeder="(SELECT feeder_id FROM customers WHERE lfdi = ROW.lfdi)",
    ),
)
_SUBSCRIPTION_CHANGES = (_update_of("failures", "last_error", "feeder_id"),)

# Whatever `operations.health.outlook` and `devices` read.
_FOR_STATUS = (
    _On("feeders", ("INSERT", "UPDATE"), feeder="ROW.id"),
    _On("network_uploads", _ANY),
    _On("customers", _ANY),
    _On("forecasts", ("INSERT", _update_of("start", '"end"'), "DELETE")),
    _On("publications", _ANY),
    _On("designs", ("INSERT", "DELETE"), "ROW.status = 'failed'"),
    _On("designs", ("UPDATE",), "'failed' IN (OLD.status, NEW.status)"),
    _On("designs", (_update_of("publication", "inputs_changed_at", "withdrawn_because"),)),
    _On("overrides", _ANY),
    _On("learnings", ("INSERT", _update_of("alerts"), "DELETE")),
    _On("watches", (_update_of("findings"),)),
    *_DEVICES,
    _On("csip_subscriptions", ("DELETE", *_SUBSCRIPTION_CHANGES), "ROW.failures > 0"),
    _On("csip_subscriptions", _SUBSCRIPTION_CHANGES, "OLD.failures > 0", "OLD.feeder_id"),
)

# Readings come in bulk, so their writers note them. Overrides and withdrawals bind only from the
# moment that they are made, and a reading that runs past the present is judged again in any case.
_OF_READINGS = Subject.BREACHES | Subject.VOLTAGES
_FOR_WATCHES = {
    _OF_READINGS | Subject.SOLAR_CONTACT: (
        _On(
            "feeders",
            (_update_of("policy", "network_id", "interval_minutes", "gate_closure_minutes"),),
            feeder="ROW.id",
        ),
        _On("customers", ("INSERT", "UPDATE")),
    ),
    _OF_READINGS: (_On("network_uploads", ("UPDATE",)),),
    Subject.LEARNING: (
        _On("feeders", (_update_of("network_id"),), feeder="ROW.id"),
        _On("reading_blocks", ("DELETE",)),
    ),
    Subject.BREACHES: (
        _On(
            "publications", ("INSERT", "UPDATE"), "ROW.start < ROW.published_at", since="ROW.start"
        ),
        _On("publications", (_update_of("status", "withdrawn_at"),), since="ROW.start"),
        _On("forecasts", ("INSERT", "UPDATE"), "ROW.start < ROW.posted_at", since="ROW.start"),
        _On("declarations", _ANY[:2], "ROW.valid_from < ROW.declared_at", since="ROW.valid_from"),
        _On("declared_curves", _ANY, since="ROW.valid_from"),
    ),
    Subject.SOLAR_CONTACT: (
        _On("feeders", (_update_of("sky_doubts"),), feeder="ROW.id"),
        *_DEVICES,
    ),
}

_SQLITE = "CREATE TRIGGER {name} AFTER {event} ON {table} WHEN {when} BEGIN {note}; END"
# A transaction often changes many rows of one feeder, so it remembers the last note that it made.
_POSTGRES = """
CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE note text := concat_ws(' ', {values});
BEGIN
    IF note IS DISTINCT FROM current_setting('leeway.{log}', true) THEN
        {note};
        PERFORM set_config('leeway.{log}', note, true);
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER {name} AFTER {event} ON {table} FOR EACH ROW WHEN ({when}) EXECUTE FUNCTION {name}()
"""


def replace_triggers(connection: Connection) -> None:
    """Every summary and watch is made due too, as a new release may find other things."""
    is_sqlite = connection.dialect.name == "sqlite"
    if is_sqlite:
        names, drop = "SELECT name FROM sqlite_master WHERE type = 'trigger'", "DROP TRIGGER {}"
    else:
        names = "SELECT proname FROM pg_proc WHERE pronamespace = current_schema()::regnamespace"
        drop = "DROP FUNCTION {} CASCADE"
    for name in connection.scalars(text(names)).all():
        if name.startswith(_PREFIX):
            connection.exec_driver_sql(drop.format(name))
    for statement in _definitions(_SQLITE if is_sqlite else _POSTGRES):
        connection.exec_driver_sql(statement)
    connection.exec_driver_sql("DELETE FROM feeder_summaries")
    connection.exec_driver_sql(
        f"INSERT INTO watched_changes (feeder_id, subjects) SELECT id, {sum(Subject)} FROM feeders"
    )


def _definitions(template: str) -> Iterator[str]:
    notes = [(on, "status_changes", "feeder_id", on.feeder) for on in _FOR_STATUS] + [
        (on, "watched_changes", "feeder_id, subjects, since", f"{on.feeder}, {each:d}, {on.since}")
        for each, triggers in _FOR_WATCHES.items()
        for on in triggers
    ]
    for number, (on, log, columns, values) in enumerate(notes):
        note = f"INSERT INTO {log} ({columns}) SELECT {values} WHERE {on.feeder} IS NOT NULL"
        for event in on.events:
            name = f"{_PREFIX}{number}_{event.split()[0].lower()}"
            yield template.format(
                name=name, event=event, log=log, values=values, note=note, **on._asdict()
            ).replace("ROW.", "OLD." if event == "DELETE" else "NEW.")
