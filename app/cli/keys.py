"""`leeway keys`"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO, TypeVar

import typer
from pydantic import BaseModel, ValidationError

from app.errors import message_of
from app.schemas.keys import IssuedKey, NewDeviceKeys, NewKey, Role
from solver_core.errors import InputError, InputProblem
from solver_core.notices import count_of

if TYPE_CHECKING:
    from app.store.database import Database

cli = typer.Typer(no_args_is_help=True, help="Manage keys without the API.")

Model = TypeVar("Model", bound=BaseModel)
Name = Annotated[str | None, typer.Option(help="A note of whose key it is.")]
Expiry = Annotated[str | None, typer.Option(help="When it stops working, in RFC 3339.")]

_OPTION_OF = {"tags": "tag", "customers": "customer"}


class Format(StrEnum):
    CSV = "csv"
    JSON = "json"


@cli.command()
def create(
    role: Annotated[Role, typer.Option()],
    name: Name = None,
    aggregator: Annotated[str | None, typer.Option(help="For an aggregator: its name.")] = None,
    feeder: Annotated[str | None, typer.Option(help="For a device: its feeder.")] = None,
    customer: Annotated[str | None, typer.Option(help="For a device: its customer.")] = None,
    lfdi: Annotated[str | None, typer.Option(help="For an aggregator: its certificate.")] = None,
    tag: Annotated[
        list[str] | None,
        typer.Option(help="For an operator or a viewer: only feeders with this tag. Repeatable."),
    ] = None,
    expires_at: Expiry = None,
) -> None:
    """Print a new key. It can't be shown again."""
    from app.operations.access import LOCAL_OPERATOR
    from app.operations.audit import record_write
    from app.operations.keys import create_key

    scope = {"aggregator": aggregator, "feeder": feeder, "customer": customer, "lfdi": lfdi}
    new = _checked(NewKey, role=role, name=name, tags=tag, expires_at=expires_at, **scope)
    with _database() as database, database.writing() as session:
        now = database.clock()
        issued = create_key(session, new, now)
        record_write(session, LOCAL_OPERATOR, "create_key", feeder, issued.id, None, now)
    print(issued.key)


@cli.command()
def issue(
    feeder: Annotated[list[str] | None, typer.Option(help="A feeder's id. Repeatable.")] = None,
    tag: Annotated[
        list[str] | None, typer.Option(help="Every feeder with this tag. Repeatable.")
    ] = None,
    customer: Annotated[
        list[str] | None, typer.Option(help="Only this customer of the one feeder. Repeatable.")
    ] = None,
    name: Name = None,
    expires_at: Expiry = None,
    replace_before: Annotated[
        str | None, typer.Option(help="Replace the keys that were issued before this time.")
    ] = None,
    overlap_hours: Annotated[
        float | None, typer.Option(help="How long a replaced key still works. By default a week.")
    ] = None,
    form: Annotated[Format, typer.Option("--format")] = Format.CSV,
    out: Annotated[
        Path | None, typer.Option(help="A new file that only you can read. By default, the screen.")
    ] = None,
) -> None:
    """Issue a device key to each customer that has no working one. They can't be shown again."""
    from app.operations.access import LOCAL_OPERATOR, find_feeder
    from app.operations.audit import record_write
    from app.operations.device_keys import issue_device_keys

    terms = {"name": name, "expires_at": expires_at, "replace_before": replace_before}
    new = _checked(NewDeviceKeys, customers=customer, overlap_hours=overlap_hours, **terms)
    if customer and (tag or len(feeder or ()) != 1):
        raise InputError(InputProblem("--customer", "needs one --feeder, and no --tag"))
    issued = skipped = 0
    with _database() as database:
        feeder_ids = _chosen_feeders(database, feeder or [], tag or [])
        with _opened(out) as file, _key_writer(file, form) as write:
            for feeder_id in feeder_ids:
                with database.writing() as session:
                    row, now = (
                        find_feeder(session, LOCAL_OPERATOR, feeder_id, lock=True),
                        database.clock(),
                    )
                    keys = issue_device_keys(session, row, new, now)
                    record_write(
                        session, LOCAL_OPERATOR, "issue_device_keys", feeder_id, None, None, now
                    )
                    # Before the commit, so that a full disk leaves no key that nobody has seen.
                    write(keys.items)
                issued, skipped = issued + len(keys.items), skipped + len(keys.skipped)
    had_one = f"{count_of(skipped, 'customer')} had one already"
    print(f"Issued {count_of(issued, 'key')}, and {had_one}.", file=sys.stderr)


@cli.command()
def sign_out(
    subject: Annotated[str, typer.Argument(help="As the audit log gives it.")],
) -> None:
    """End a person's sign-ins at once. Take them out of their groups at the provider first."""
    from app.operations.access import LOCAL_OPERATOR
    from app.operations.audit import record_write
    from app.operations.sign_ins import end_sign_ins

    with _database() as database, database.writing() as session:
        if not (ended := end_sign_ins(session, subject)):
            raise InputError(InputProblem("", f"nobody with the subject {subject!r} is signed in"))
        record_write(session, LOCAL_OPERATOR, "sign_out", None, subject, None, database.clock())
    print(f"Ended {count_of(ended, 'sign-in')}.")


def _checked(model: type[Model], **options: Any) -> Model:
    try:
        return model(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        faults = []
        for each in error.errors():
            field = str(each["loc"][0]) if each["loc"] else ""
            option = field and f"--{_OPTION_OF.get(field, field).replace('_', '-')}"
            faults.append(InputProblem(option, message_of(each)))
        raise InputError(*faults) from None


@contextmanager
def _database() -> Iterator["Database"]:
    from app.cli.assembly import open_database, prepare_schema
    from app.settings import read_settings

    with open_database(read_settings()) as database:
        prepare_schema(database)
        yield database


def _chosen_feeders(database: "Database", ids: Sequence[str], tags: Sequence[str]) -> list[str]:
    """A mistyped name is refused before any key is issued."""
    from sqlalchemy import select

    from app.store.tables import Feeder

    if not ids and not tags:
        raise InputError(InputProblem("", "name the feeders, with --feeder or --tag"))
    wanted = [("--feeder", f"there is no feeder {each!r}", Feeder.id == each) for each in ids]
    wanted += [("--tag", f"no feeder has the tag {t!r}", Feeder.has_any_tag([t])) for t in tags]
    networks: dict[str, int | None] = {}
    with database.reading() as session:
        for option, absence, condition in wanted:
            found = session.execute(select(Feeder.id, Feeder.network_id).where(condition)).all()
            if not found:
                raise InputError(InputProblem(option, absence))
            networks.update((feeder_id, network_id) for feeder_id, network_id in found)
    for feeder_id in sorted(each for each in networks if networks[each] is None):
        print(f"{feeder_id} has no network yet, and so no customers.", file=sys.stderr)
    return sorted(each for each in networks if networks[each] is not None)


@contextmanager
def _opened(out: Path | None) -> Iterator[TextIO]:
    if out is None:
        yield sys.stdout
        return
    try:
        descriptor = os.open(out, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        message = f"{out} exists, and keys in it could not be shown again: name a new file"
        raise InputError(InputProblem("--out", message)) from None
    with os.fdopen(descriptor, "w", encoding="utf-8", newline="") as file:
        try:
            yield file
        except InputError:
            if "lw_" not in out.read_text(encoding="utf-8"):
                out.unlink()  # so that the mended command can be run again
            raise


@contextmanager
def _key_writer(file: TextIO, form: Format) -> Iterator[Callable[[Sequence[IssuedKey]], None]]:
    """One table, or one JSON list, that is whole however far the command gets."""
    from app.operations.device_keys import keys_as_csv

    is_first = True

    def write(keys: Sequence[IssuedKey]) -> None:
        nonlocal is_first
        if form is Format.CSV:
            file.write(keys_as_csv(keys).partition("\n")[2])
        for key in keys if form is Format.JSON else ():
            file.write(("\n" if is_first else ",\n") + key.model_dump_json())
            is_first = False
        file.flush()

    file.write(keys_as_csv([]) if form is Format.CSV else "[")
    try:
        yield write
    finally:
        file.write("\n]\n" if form is Format.JSON else "")
        file.flush()
