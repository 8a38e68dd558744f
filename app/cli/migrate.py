"""`leeway migrate`"""


def migrate() -> None:
    """Bring the database to the current schema."""
    from app.cli.assembly import open_database
    from app.settings import read_settings
    from app.store import schema

    with open_database(read_settings()) as database:
        print(f"The database is at schema {schema.migrate(database)}.")
