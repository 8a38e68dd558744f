"""python -m benchmarks.fleet [PART ...]. It exits with 1 if a target is not met."""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks.fleet import designing, requests, upkeep
from benchmarks.fleet.figures import Figures
from benchmarks.fleet.releases import Release, unpack_first_release
from tests.support import REPOSITORY

PARTS = ("day", "refresh", "judging", "round", "requests", "status", "retention")


def main() -> None:
    options = _options()
    parts, feeders, figures = options.parts or PARTS, options.feeders, Figures()
    names = [f"street{number}" for number in range(options.days)]
    started = time.monotonic()
    with ExitStack() as stack:
        if (source := options.first_release) is None:
            source = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="leeway-")))
        if not (source / "app").exists():
            unpack_first_release(source)
        releases = [Release(stack, "0.1.0", source.resolve()), Release(stack, "now", REPOSITORY)]
        day = designing.run_a_day(releases, names, figures)
        if "refresh" in parts:
            sizes = min(feeders, 100), feeders
            designing.refresh(releases, names, sizes, options.intervals, figures)
        if "judging" in parts:
            sizes = min(feeders, 30), min(feeders, 100)
            upkeep.judge_readings(releases, names, day, sizes, figures)
        if "round" in parts:
            designing.roll_a_day(releases, names, day, min(feeders, 300), figures)
        if "requests" in parts:
            requests.serve_devices(releases, names, day, min(feeders, 250), figures)
        if "status" in parts:
            requests.ask_for_status(releases, names, 10 * feeders, figures)
        if "retention" in parts:
            upkeep.drop_old_data(releases, names, min(feeders, 50), figures)
    print(f"\nIt took {time.monotonic() - started:.0f} s.")
    if figures.missed:
        sys.exit(f"Not met: {'; '.join(label.strip() for label in figures.missed)}")


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fleet")
    add = parser.add_argument
    add(
        "parts",
        nargs="*",
        help=f"of {', '.join(PARTS)}. The others need the first, so it is always run",
    )
    add(
        "--feeders",
        type=int,
        default=1000,
        help="in the refresh. The status gets ten times as many",
    )
    add("--intervals", type=int, default=1, help="in the refresh")
    add("--days", type=int, default=2, help="how many feeders are designed for a whole day")
    add(
        "--first-release",
        type=Path,
        metavar="FOLDER",
        help="keep 0.1.0 here, so that it is compiled only once",
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    if not (1 <= options.days <= options.feeders and 1 <= options.intervals <= 40):
        parser.error("--days must be from 1 to --feeders, and --intervals from 1 to 40")
    return options


if __name__ == "__main__":
    main()
