"""The feeders: the demo's street of 40 customers with its two cohorts, and copies of it in SQL."""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta

from app.demo import households, street
from app.intervals import Span, interval_at
from benchmarks.fleet.releases import Release
from benchmarks.installation import HALF_HOUR

CUSTOMERS = len(street.HOUSES)
INPUTS = ("feeders", "network_uploads", "customers", "declarations", "forecasts")
DESIGNS = ("runs", "designs", "publications")
SETS = ("customer_sets", "cohort_sets")
# What only workers and audits read, which would be gigabytes in 10,000 copies.
WITHOUT_FILES = {
    **dict.fromkeys(("imported", "geometry", "case_file", "result_file", "holds_for"), "NULL"),
    "model": "''",
    "loads": "'{}'",
}

_POLICY = {"v_min_pu": 0.94, "v_max_pu": 1.1, "gamma": 3}
_ID_STEP = 100_000  # more than any id of a row that is copied
_COLUMNS = """
SELECT column_name, data_type FROM information_schema.columns
WHERE table_schema = 'public' AND table_name = %s
"""


def now() -> datetime:
    return datetime.now(UTC)


def intervals_from_now(first: int, count: int) -> list[datetime]:
    present = interval_at(now(), HALF_HOUR).start
    return [present + step * HALF_HOUR for step in range(first, first + count)]


def add_streets(release: Release, names: Sequence[str]) -> None:
    """Each has a source voltage of its own, so that no solver has its network at hand."""
    dso, settings = release.dso, json.dumps({"nominal_voltage_v": street.NOMINAL_VOLTAGE_V})
    for name in names:
        source_pu = 1.02 - int(name.removeprefix("street")) / 5000
        model = street.opendss_model().replace(" pu=1.02 ", f" pu={source_pu} ")
        dso.post("/v1/feeders", {"id": name, "policy": _POLICY})
        form = {"files": {"model": ("street.dss", model)}, "data": {"settings": settings}}
        dso.ask("PUT", f"/v1/feeders/{name}/network", 202, **form)
    release.wait_for_designs()
    for name in names:
        register = [
            _as_json(each) | {"connection_point_id": f"{name}-{each.id}"}
            for each in households.register()
        ]
        dso.ask("PATCH", f"/v1/feeders/{name}/customers", 200, json={"customers": register})
        capabilities = [_as_json(each) for each in households.capabilities()]
        dso.post(f"/v1/feeders/{name}/capabilities", {"customers": capabilities})


def forecast(starts: Sequence[datetime], scale: float = 1.0) -> dict:
    intervals = [_as_json(households.forecast(start)) for start in starts]
    for load in (load for interval in intervals for load in interval["customers"]):
        load["load_kw"] = round(scale * load["load_kw"], 3)
    return {"intervals": intervals}


def set_schedule(release: Release, name: str, **schedule: object) -> None:
    release.dso.ask("PATCH", f"/v1/feeders/{name}", 200, json={"schedule": schedule})


def copy_streets(
    release: Release,
    names: Sequence[str],
    numbers: range,
    tables: Sequence[str],
    *,
    during: Span | None = None,
    earlier_by: timedelta = timedelta(),
    replacing: Mapping[str, str] | None = None,
) -> list[str]:
    """Copy the streets in turn, as feeders `copy1` and so on, and return those ids.

    It goes by the columns' names, so it suits either release's schema. `during` picks the
    intervals to copy, and `replacing` gives SQL for some columns, where `n` is the copy's number.
    """
    listed = ", ".join(f"'{name}'" for name in names)
    copies = f"""(SELECT n, (ARRAY[{listed}])[1 + mod(n, {len(names)})] AS source
        FROM generate_series({numbers.start}::bigint, {numbers.stop - 1}) n) copies"""
    # Checking each row's foreign keys would take minutes.
    release.sql("SET session_replication_role = replica")
    for table in tables:
        columns = dict(release.sql(_COLUMNS, table))
        values = [
            (replacing or {}).get(name) or _copied(table, name, kind, earlier_by)
            for name, kind in columns.items()
        ]
        rows, owner = f"{table} t", "t.id" if table == "feeders" else "t.feeder_id"
        start = "t.start" if table in ("forecasts", "designs", "publications") else None
        if table in SETS:
            rows, owner, start = (
                f"{rows} JOIN designs d ON d.id = t.design_id",
                "d.feeder_id",
                "d.start",
            )
        wanted = (
            f"{start} >= '{during.start}' AND {start} < '{during.end}'"
            if during and start
            else "TRUE"
        )
        quoted = ", ".join(f'"{name}"' for name in columns)
        release.sql(f"""INSERT INTO {table} ({quoted}) SELECT {", ".join(values)}
            FROM {rows} JOIN {copies} ON {owner} = source WHERE {wanted}""")
        for name in (each for each in ("id", "number") if columns.get(each) == "bigint"):
            sequence = f"pg_get_serial_sequence('{table}', '{name}')"
            release.sql(f"SELECT setval({sequence}, max({name})) FROM {table}")
    release.sql("RESET session_replication_role")
    release.sql("VACUUM ANALYZE")
    release.sql("CHECKPOINT")  # or writing all this out would fall in what is measured next
    return [f"copy{number}" for number in numbers]


def _copied(table: str, column: str, kind: str, earlier_by: timedelta) -> str:
    value = f't."{column}"'
    if column == "feeder_id" or (table, column) == ("feeders", "id"):
        return "'copy' || n"
    if column in ("run_id", "connection_point_id") or (table, column) == ("runs", "id"):
        return f"{value} || '-' || n"
    if column in ("id", "number", "design_id", "network_id") and kind == "bigint":
        return f"{value} + n * {_ID_STEP}"
    if kind.startswith("timestamp") and earlier_by:  # but for the times that stand for no bound
        is_near = f"{value} BETWEEN now() - interval '1 year' AND now() + interval '1 year'"
        earlier = f"{value} - interval '{earlier_by.total_seconds()} s'"
        return f"CASE WHEN {is_near} THEN {earlier} ELSE {value} END"
    return value


def _as_json(body) -> dict:
    return body.model_dump(mode="json", exclude_unset=True)
