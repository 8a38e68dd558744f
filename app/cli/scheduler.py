"""`leeway scheduler`"""

import threading


def scheduler() -> None:
    """Keep automatic feeders designed to their horizons, and recover lost work."""
    from app.cli.assembly import build_service, exit_cleanly_on_signals
    from app.jobs.scheduler import scheduling
    from app.settings import read_settings

    service = build_service(read_settings())
    exit_cleanly_on_signals()
    with scheduling(service):
        threading.Event().wait()
