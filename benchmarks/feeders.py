"""Every public feeder designed from its own loads, with its worst points replayed in its own tool.

python -m benchmarks.feeders [FEEDER ...]
"""

import sys
import time

from benchmarks.measuring import SHARED, network_at
from tests.readers.test_public_feeders import CLOSE_PU
from tests.support.replay import design_and_replay, pandapower_solver


def main(names=()):
    """Excesses are in minimum headrooms (2e-5 pu, 2e-4 of a rating), and negative inside."""
    folder = SHARED / "feeders"
    pandapower = sorted(str(path.relative_to(folder)) for path in folder.glob("pandapower/*.json"))
    for name in names or [*CLOSE_PU, *pandapower]:
        path, started_s = folder / name, time.perf_counter()
        network = network_at(path)
        solve = pandapower_solver(path, network) if name in pandapower else None
        headroom_pu, share, over_limits, over_proof = design_and_replay(path, network, solve)
        print(
            f"{name}: idle headroom {headroom_pu:.3f} pu, {share:.0%} of linear, "
            f"{over_limits:.1f} over the limits, {over_proof:.1f} over the proof, "
            f"{time.perf_counter() - started_s:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
