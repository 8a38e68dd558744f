import sys

import pytest

from app.cli.main import main
from tests.studies.feeders import Lane


@pytest.fixture(scope="session")
def lane(tmp_path_factory):
    return Lane(tmp_path_factory.mktemp("lane"), houses=6)


@pytest.fixture
def leeway(monkeypatch, capsys, lane):
    """Runs the command here, on the lane as it was read once."""
    monkeypatch.setattr("solver_core.read_network", lambda *_, **__: lane.network, raising=False)

    def run(*arguments):
        given = ["leeway", "backtest", "--processes", "1", *map(str, arguments)]
        monkeypatch.setattr(sys, "argv", given)
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run
