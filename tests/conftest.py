import pytest

from tests.support import REPOSITORY


@pytest.fixture(scope="session")
def shared():
    """The public feeders, their cases and the referee, which live beside the checkout."""
    folder = REPOSITORY.parent / "shared"
    if not (folder / "referee" / "referee.py").is_file():
        pytest.skip("../shared is missing")
    return folder
