"""The independent AC check in ../shared, run in a process of its own."""

import json
import subprocess
import sys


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
