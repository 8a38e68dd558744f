"""The examples of the manual's pages, to be run as they stand."""

import os
import re
import shutil

from tests.support import REPOSITORY, missing
from tests.support.servers import LEEWAY, environment, running

STOP_BACKGROUND_JOBS = "trap 'jobs -p | xargs -r kill; wait' EXIT\n"


def examples(page, language):
    text = (REPOSITORY / "docs" / page).read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert found, f"{page} has no {language} example"
    return found


def run_page(page, folder, programs=(), **variables):
    """Every `sh` example, in one shell in `folder`, with a data folder of its own."""
    for program in programs:
        if not shutil.which(program):
            missing(program)
    path = f"{LEEWAY.parent}{os.pathsep}{os.environ['PATH']}"
    env = environment(data_dir=folder / "data") | {"PATH": path, **variables}
    script = STOP_BACKGROUND_JOBS + "".join(examples(page, "sh"))
    with running(["bash", "-e", "-c", script], cwd=folder, env=env) as shell:
        assert shell.wait(timeout=240) == 0
