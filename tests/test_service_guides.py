"""What service.md, operating.md and contributing.md say, against the code and by running it."""

import re
import shlex
import shutil
import string
import subprocess

import typer.main

from app.cli.main import cli
from app.settings import Settings
from tests.support import REPOSITORY, missing
from tests.support.manual import examples
from tests.support.servers import LEEWAY, environment

COMMANDS = typer.main.get_command(cli)


def rows(page, start):
    """The cells of each table row whose first cell is code that begins so."""
    lines = (REPOSITORY / "docs" / page).read_text(encoding="utf-8").splitlines()
    return [line.strip("| ").split(" | ") for line in lines if line.startswith(f"| `{start}")]


def run_example(page, holding, folder):
    (script,) = (each for each in examples(page, "sh") if holding in each)
    env = environment() | {"TMPDIR": str(folder)}
    env["PATH"] = f"{LEEWAY.parent}:{env['PATH']}"
    subprocess.run(["bash", "-e", "-c", script], cwd=folder, env=env, check=True, timeout=240)


def command_and_rest(words):
    command = COMMANDS
    while hasattr(command, "commands"):
        command, words = command.commands[words[0]], words[1:]
    return command, words


def test_every_setting_is_listed_with_its_default():
    listed = {name.strip("`"): said.strip("`") for name, said, _ in rows("service.md", "LEEWAY_")}
    assert set(listed) == {f"LEEWAY_{name.upper()}" for name in Settings.model_fields}
    for name, field in Settings.model_fields.items():
        if field.default is not None:
            assert listed[f"LEEWAY_{name.upper()}"] == str(field.default)


def test_every_command_is_listed_with_options_that_it_has():
    listed = [(usage.strip("`").split()[1:], text) for usage, text in rows("service.md", "leeway ")]
    assert {words[0] for words, _ in listed} == set(COMMANDS.commands)
    for words, text in listed:
        options = {name for each in command_and_rest(words)[0].params for name in each.opts}
        assert set(re.findall(r"--[\w-]+", " ".join([*words, text]))) <= options


def test_the_command_line_takes_each_example():
    lines = re.findall(r"(?:^| )leeway ([^&#\n]*)", "".join(examples("service.md", "sh")), re.M)
    assert len(lines) >= 8
    for line in lines:
        command, arguments = command_and_rest(shlex.split(line))
        command.make_context(command.name, arguments)


def test_every_metric_in_the_example_alerts_is_listed():
    used = set(re.findall(r"leeway_\w+", (REPOSITORY / "deploy" / "alerts.yml").read_text()))
    assert used <= {name.strip("`") for name, *_ in rows("operating.md", "leeway_")}


def test_the_proxys_template_is_filled_in_as_the_tests_of_nginx_do_it(tmp_path):
    for program in ("envsubst", "openssl"):
        if not shutil.which(program):
            missing(program)
    (tmp_path / "deploy").symlink_to(REPOSITORY / "deploy")
    run_example("operating.md", "envsubst", tmp_path)
    filled = (tmp_path / "leeway-csip.conf").read_text()
    template = string.Template((tmp_path / "deploy/nginx/csip.conf.template").read_text())
    assert filled == template.safe_substitute(
        LEEWAY_LISTEN=8443,
        LEEWAY_UPSTREAM="127.0.0.1:8000",
        LEEWAY_CERTIFICATES="/etc/leeway",
        LEEWAY_CSIP_PROXY_SECRET=re.search(r'"([0-9a-f]{48})"', filled)[1],
    )


def test_a_migration_can_be_drafted_and_is_empty_while_the_schema_is_unchanged(tmp_path):
    shutil.copytree(REPOSITORY / "migrations", tmp_path / "migrations")
    shutil.copy(REPOSITORY / "pyproject.toml", tmp_path)
    versions = tmp_path / "migrations" / "versions"
    before = sorted(versions.glob("*.py"))
    run_example("contributing.md", "alembic", tmp_path)
    *earlier, draft = sorted(versions.glob("*.py"))
    assert earlier == before
    assert draft.name.startswith(f"{len(before) + 1:04}_")
    assert not re.search(r"\bop\.", draft.read_text())
