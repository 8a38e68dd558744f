"""`make bench` runs the benchmarks of speed and memory; `ARGS="draws targets"` picks others."""

import os
import subprocess
import sys

SPEED = [
    "headline",
    "engines",
    "simplex",
    "intervals",
    "scale",
    "reads",
    "fleet",
    "csip",
    "tables",
    "meter_files",
]

if __name__ == "__main__":
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    failed = []
    for name in sys.argv[1:] or SPEED:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=one_thread).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
