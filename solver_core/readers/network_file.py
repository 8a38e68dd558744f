"""Read a network model."""

from pathlib import Path

from solver_core.errors import Fault, InputError
from solver_core.formats.case import NetworkSettings
from solver_core.network.model import Network
from solver_core.readers.assemble import assemble
from solver_core.readers.opendss.elements import copy_circuit


def read_network(path: Path, settings: NetworkSettings | None = None) -> Network:
    """Read an OpenDSS master file."""
    from opendssdirect import DSSException, dss

    if not path.is_file():
        raise InputError(Fault(str(path), "there is no such file"))
    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    engine.Basic.AllowEditor(False)
    try:
        engine.Text.Command(f'redirect "{path.resolve()}"')
        return assemble(copy_circuit(engine, {}))
    except DSSException as error:
        raise InputError(Fault(path.name, str(error))) from error
