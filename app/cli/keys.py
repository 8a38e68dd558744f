"""`leeway keys`"""

from typing import Annotated

import typer
from pydantic import ValidationError

from app.errors import message_of
from app.schemas.keys import NewKey, Role
from solver_core.errors import InputError, InputProblem

cli = typer.Typer(no_args_is_help=True, help="Manage keys without the API.")


@cli.command()
def create(
    role: Annotated[Role, typer.Option()],
    name: Annotated[str | None, typer.Option(help="A note of whose key it is.")] = None,
    aggregator: Annotated[str | None, typer.Option(help="For an aggregator: its name.")] = None,
    feeder: Annotated[str | None, typer.Option(help="For a device: its feeder.")] = None,
    customer: Annotated[str | None, typer.Option(help="For a device: its customer.")] = None,
    lfdi: Annotated[str | None, typer.Option(help="For an aggregator: its certificate.")] = None,
) -> None:
    """Print a new key. It can't be shown again."""
    from app.cli.assembly import open_database, prepare_schema
    from app.operations.access import LOCAL_OPERATOR
    from app.operations.audit import record_write
    from app.operations.keys import create_key
    from app.settings import read_settings

    try:
        new = NewKey(
            role=role, name=name, aggregator=aggregator, feeder=feeder, customer=customer, lfdi=lfdi
        )
    except ValidationError as error:
        faults = [
            InputProblem("".join(f"--{p}" for p in e["loc"]), message_of(e)) for e in error.errors()
        ]
        raise InputError(*faults) from None
    with open_database(read_settings()) as database:
        prepare_schema(database)
        with database.writing() as session:
            now = database.clock()
            issued = create_key(session, new, now)
            record_write(session, LOCAL_OPERATOR, "create_key", feeder, issued.id, None, now)
    print(issued.key)
