"""`leeway demo`"""

import tempfile
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from app.schemas.keys import Role

_HOST = "127.0.0.1"
_STARTING = """\
Importing Wattle Street, learning from its meters, and designing its present interval...
If the solver has not been compiled yet, that adds a minute or two, once."""


def demo(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8000,
) -> None:
    """Run the service with a sample feeder and a day of envelopes. Nothing is kept."""
    import uvicorn

    from app.api.application import create_api
    from app.cli import assembly
    from app.demo.setup import issue_keys, set_up_street
    from app.jobs.embedded import embedded_jobs
    from app.settings import Settings

    assembly.exit_cleanly_on_signals()
    with (
        assembly.listen(_HOST, port) as listener,
        tempfile.TemporaryDirectory(prefix="leeway-demo-") as folder,
    ):
        # The environment is not read, so the demo can never touch a real installation.
        settings = Settings.model_construct(data_dir=Path(folder), log_level="warning")
        service = assembly.build_service(settings)
        with closing(service.database), embedded_jobs(service):
            print(_STARTING, flush=True)
            set_up_street(service)
            server = uvicorn.Server(uvicorn.Config(create_api(service), log_config=None))
            address = f"http://{_HOST}:{listener.getsockname()[1]}"
            print(_welcome(address, issue_keys(service)), flush=True)
            server.run(sockets=[listener])


def _welcome(address: str, keys: dict[Role, str]) -> str:
    from app.demo.setup import AGGREGATOR, DEVICE_CUSTOMER, FEEDER

    feeder = f"/v1/feeders/{FEEDER}"
    examples = {
        Role.OPERATOR: ("the queue, coverage and alerts", "/v1/status"),
        Role.VIEWER: ("the feeder and its import report", feeder),
        Role.AGGREGATOR: ("the set its batteries share", f"{feeder}/cohorts/{AGGREGATOR}/envelope"),
        Role.DEVICE: ("its limits and polygon", f"{feeder}/customers/{DEVICE_CUSTOMER}/envelope"),
    }
    lines = ["", f"Leeway is running at {address}/ until you press Ctrl-C."]
    lines += ["", "# The dashboard, signed in as operator", f"{address}/#key={keys[Role.OPERATOR]}"]
    for role, (what, path) in examples.items():
        command = f"curl -s -H 'Authorization: Bearer {keys[role]}' {address}{path}"
        lines += ["", f"# {role}: {what}", command]
    return "\n".join([*lines, ""])
