"""The reading process: takes a request on standard input, and answers in its working folder."""

import json
import mimetypes
import sys
from pathlib import Path

from solver_core.errors import InputError
from solver_core.readers.limits import ReadLimits
from solver_core.readers.sandbox.confine import cap_resources, confine_files

NETWORK_FILE = "network.npz"
PROBLEMS_FILE = "problems.json"


def main() -> None:
    request = json.load(sys.stdin)
    path, scratch, trusted = Path(request["path"]), Path.cwd(), request["trusted"]
    limits = ReadLimits(**request["limits"])
    cap_resources(limits)
    own_folder = path if path.is_dir() else path.parent
    confine_files(readable=Path(path.anchor) if trusted else own_folder, writable=scratch)
    # pandapower imports openpyxl, which would read the system's tables of file types.
    mimetypes.knownfiles.clear()

    # Imported only now, because threads that start before the confinement would escape it.
    from solver_core.formats.case import NetworkSettings
    from solver_core.network.storage import dump_network
    from solver_core.readers.model_file import read_model

    settings = NetworkSettings.model_validate(request["settings"])
    try:
        network = read_model(path, settings, trusted, scratch, limits)
    except InputError as error:
        problems = [(problem.where, problem.message) for problem in error.faults]
    except PermissionError as error:
        problems = [(Path(error.filename or path).name, f"can't be read: {error.strerror}")]
    else:
        (scratch / NETWORK_FILE).write_bytes(dump_network(network))
        return
    (scratch / PROBLEMS_FILE).write_text(json.dumps(problems))


if __name__ == "__main__":
    main()
