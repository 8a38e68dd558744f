"""Dynamic operating envelopes as a library: no web, no database.

    case = read_case(path)
    network = read_network(path.parent / case.network.path, case.network)
    result = design_envelopes(network, case)

The names in `__all__` are the public interface. They load on first use, so that a process which
only handles cases and results never imports a solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from solver_core.design import Designer, design_envelopes
    from solver_core.errors import DesignError, InputError
    from solver_core.formats.case import Case, NetworkSettings
    from solver_core.formats.result import Result, Verification
    from solver_core.network.model import Network
    from solver_core.readers.case_file import read_case
    from solver_core.readers.network_file import read_network

__all__ = [
    "Case",
    "DesignError",
    "Designer",
    "InputError",
    "Network",
    "NetworkSettings",
    "Result",
    "Verification",
    "design_envelopes",
    "read_case",
    "read_network",
]

_HOMES = {
    "Case": "formats.case",
    "DesignError": "errors",
    "Designer": "design",
    "InputError": "errors",
    "Network": "network.model",
    "NetworkSettings": "formats.case",
    "Result": "formats.result",
    "Verification": "formats.result",
    "design_envelopes": "design",
    "read_case": "readers.case_file",
    "read_network": "readers.network_file",
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
