"""The independent AC check in ../shared, run in a process of its own."""

import json
import subprocess
import sys

from tests.support import REPOSITORY


def run_referee(shared, case_path, result_path):
    """The referee's report. `secure` is its verdict, and `faults` lists contradictions."""
    finished = subprocess.run(
        [sys.executable, shared / "referee" / "referee.py", case_path, result_path],
        capture_output=True,
        text=True,
        timeout=7200,  # the largest cohort takes it over half an hour
    )
    assert finished.stdout.strip(), f"the referee gave no report:\n{finished.stderr}"
    return json.loads(finished.stdout.splitlines()[-1])


def shared_targets():
    """By each case's path without its ending. Empty where there is no ../shared."""
    folder, targets = REPOSITORY.parent / "shared" / "cases", {}
    for path in sorted(folder.glob("**/targets.json"), reverse=True):
        for name, target in json.loads(path.read_text()).items():
            if "full_area_kva2" in target:
                target["at_least"]["area_kva2"] = target["full_area_kva2"]
            targets[(path.parent / name).relative_to(folder).as_posix()] = target
    return targets
