"""The command line. Exit status: 0 done, 2 bad input, 1 anything else."""

import sys
from importlib.metadata import version
from typing import Annotated, NoReturn

import typer

from app.cli import (
    backtest,
    case,
    check,
    demo,
    design,
    keys,
    migrate,
    onboard,
    probe,
    scheduler,
    serve,
    study,
    worker,
)
from app.errors import NotReadyError
from solver_core.errors import DesignError, InputError

cli = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
cli.command()(demo.demo)
cli.command()(design.design)
cli.command()(check.check)
cli.command()(case.case)
cli.command()(study.study)
cli.command()(backtest.backtest)
cli.command()(onboard.onboard)
cli.command()(serve.serve)
cli.command()(worker.worker)
cli.command()(scheduler.scheduler)
cli.command()(migrate.migrate)
cli.command()(probe.probe)
cli.add_typer(keys.cli, name="keys")


def _print_version(asked: bool) -> None:
    if asked:
        print(version("leeway-doe"))
        raise typer.Exit


@cli.callback()
def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Dynamic operating envelopes for low-voltage feeders."""


def main() -> None:
    try:
        cli(prog_name="leeway")
    except InputError as error:
        _exit(2, error)
    except (DesignError, NotReadyError, OSError) as error:
        _exit(1, error)


def _exit(status: int, error: Exception) -> NoReturn:
    for line in str(error).splitlines():
        print(f"error: {line}", file=sys.stderr)
    sys.exit(status)
