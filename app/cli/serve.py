"""`leeway serve`"""

from contextlib import nullcontext
from typing import Annotated

import typer


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8000,
    workers: Annotated[int, typer.Option(min=1, help="How many API processes.")] = 1,
) -> None:
    """Serve the API. Without Redis, also do the worker's and the scheduler's jobs."""
    import uvicorn

    from app.cli import assembly
    from app.jobs.embedded import embedded_jobs
    from app.settings import read_settings

    settings = read_settings()
    assembly.listen(host, port).close()  # for a plain message, before anything is started
    service = assembly.build_service(settings)
    assembly.exit_cleanly_on_signals()
    with nullcontext() if settings.redis_url else embedded_jobs(service):
        uvicorn.run(
            assembly.build_api(service)
            if workers == 1
            else "app.cli.assembly:api_from_environment",
            factory=workers > 1,
            host=host,
            port=port,
            workers=workers,
            log_config=None,
            access_log=False,
            timeout_graceful_shutdown=30,
        )
