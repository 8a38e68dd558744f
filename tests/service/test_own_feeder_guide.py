"""The commands of docs/own-feeder.md, as they stand."""

import csv
import os
import re
import shutil

from tests.service.driver import model
from tests.support import REPOSITORY, missing
from tests.support.servers import LEEWAY, environment, free_port, running

STOP_THE_SERVICE = "trap 'kill $(jobs -p); wait' EXIT\n"


def test_the_guide_leads_from_a_model_and_tables_to_envelopes(tmp_path):
    for program in ("curl", "zip"):
        if not shutil.which(program):
            missing(program)
    guide = (REPOSITORY / "docs" / "own-feeder.md").read_text()
    commands = "".join(re.findall(r"```sh\n(.*?)```", guide, re.DOTALL))
    (tmp_path / "lane").mkdir()
    (tmp_path / "lane" / "Master.dss").write_text(model(["ash", "birch"]))
    env = environment(data_dir=tmp_path / "data") | {
        "PORT": str(free_port()),
        "PATH": f"{LEEWAY.parent}{os.pathsep}{os.environ['PATH']}",
    }
    with running(["bash", "-e", "-c", STOP_THE_SERVICE + commands], cwd=tmp_path, env=env) as shell:
        assert shell.wait(timeout=240) == 0
    rows = list(csv.DictReader((tmp_path / "envelopes.csv").read_text().splitlines()))
    assert [(row["source"], row["status"]) for row in rows] == [("design", "secure")] * 4
    assert [float(row["export_kw"]) > 1 for row in rows] == [True, False] * 2
