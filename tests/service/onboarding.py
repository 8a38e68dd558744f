"""A folder for `leeway onboard`, with any number of feeders like `lane`."""

import csv

from tests.service.driver import HOMES, model


def write_table(path, rows):
    """Rows are dicts. A column that a row lacks is empty in it."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)


def write_fleet(folder, feeders, owners=None, **columns):
    """Returns the ids: lane01, lane02 and so on. They share the model `lane.dss`, with `HOMES`.

    `owners` gives the aggregator of each home that has one: by default `north` has cedar and elm.
    `columns` go in the table of feeders. A value there, or `owners`, may be a function of the id.
    """
    ids = [f"lane{number:02}" for number in range(1, feeders + 1)]
    owners = {"cedar": "north", "elm": "north"} if owners is None else owners
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "lane.dss").write_text(model())
    rows, register = [], []
    for feeder in ids:
        own = {name: _of(feeder, value) for name, value in columns.items()}
        rows.append({"id": feeder, "model": "lane.dss", **own})
        register += [
            {"feeder": feeder, "customer": home, "aggregator": _of(feeder, owners).get(home)}
            for home in HOMES
        ]
    write_table(folder / "feeders.csv", rows)
    write_table(folder / "customers.csv", register)
    return ids


def _of(feeder, value):
    return value(feeder) if callable(value) else value
