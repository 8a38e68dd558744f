"""`leeway worker`"""

from typing import Annotated

import typer

from solver_core.errors import InputError, InputProblem


def worker(
    concurrency: Annotated[
        int | None, typer.Option(min=1, help="Jobs at once.", show_default="one per core")
    ] = None,
) -> None:
    """Import networks and design envelopes."""
    from app.cli.assembly import build_service
    from app.jobs.broker import run_celery_worker
    from app.jobs.embedded import default_concurrency
    from app.settings import read_settings

    settings = read_settings()
    if settings.redis_url is None:
        message = "must be set for a worker. Without Redis, `leeway serve` does this job itself"
        raise InputError(InputProblem("LEEWAY_REDIS_URL", message))
    run_celery_worker(build_service(settings), concurrency or default_concurrency())
