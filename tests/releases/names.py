"""What programs and scripts can name: Python's public names, the commands, and the settings.

Record a release's with its own code and Python:

    PYTHONPATH=CHECKOUT CHECKOUT/.venv/bin/python tests/releases/names.py > FOLDER/names.json
"""

import dataclasses
import inspect
import json

import typer.main
from pydantic import BaseModel

import leeway_client
import solver_core
from app.cli.main import cli
from app.settings import Settings

REQUIRED = "required"


def public_names():
    """By name, its parameters in order, each as `[name, kind, default]`."""
    names = {
        "settings": _fields(Settings),
        **dict(_commands("leeway", typer.main.get_command(cli))),
    }
    for package in (leeway_client, solver_core):
        for name in package.__all__:
            names |= _python_names(f"{package.__name__}.{name}", getattr(package, name))
    return names


def breaks(old, new):
    """Whatever would stop a call that worked before, or change what it means."""
    for name, before in old.items():
        if name not in new:
            yield f"{name}: was removed"
            continue
        for place, parameter in enumerate(before):
            if parameter[1].startswith("VAR_") and parameter[1] in (each[1] for each in new[name]):
                continue  # no caller sees the name of `*arguments`
            is_positional = parameter[1].startswith("POSITIONAL")
            among = new[name][place : place + 1] if is_positional else new[name]
            forms = [parameter[:2] + each[2:] for each in among if parameter[2] == REQUIRED]
            if not any(form in among for form in [parameter, *forms]):
                yield f"{name}: {parameter[0]} was removed, moved or given another default"
        known = {parameter[0] for parameter in before}
        for added, kind, default in new[name]:
            if added not in known and default == REQUIRED and not kind.startswith("VAR_"):
                yield f"{name}: {added} is new and required"


def _commands(name, command):
    yield (
        name,
        [
            [flag, "POSITIONAL" if each.param_type_name == "argument" else "KEYWORD", default]
            for each in command.params
            for default in [REQUIRED if each.required else str(each.default)]
            for flag in each.opts
        ],
    )
    for word, below in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", below)


def _python_names(name, thing):
    if not inspect.isclass(thing):
        return {name: _parameters(thing)}
    members = {each: getattr(thing, each) for each in dir(thing) if not each.startswith("_")}
    if issubclass(thing, BaseModel):
        names = {name: _fields(thing)}
    elif thing is solver_core.Network:
        return {name: []}  # it is only passed on: its arrays and methods are internal
    else:
        names = {name: _parameters(thing.__init__)}
    for each, member in members.items():
        if not any(hasattr(base, each) for base in (BaseModel, Exception)):
            is_field = dataclasses.is_dataclass(thing) and each in thing.__dataclass_fields__
            names |= {} if is_field else {f"{name}.{each}": _parameters(member)}
    return names


def _fields(model):
    return [
        [name, "KEYWORD", REQUIRED if field.is_required() else _plain(field.default)]
        for name, field in model.model_fields.items()
    ]


def _parameters(function):
    if not inspect.isfunction(function) and not inspect.ismethod(function):
        return []
    return [
        [name, each.kind.name, REQUIRED if each.default is each.empty else _plain(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    ]


def _plain(default):
    """Any other default's text can differ between machines, or grow with new fields."""
    is_plain = default is None or isinstance(default, str | int | float | tuple)
    return repr(default) if is_plain else "an object"


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in public_names().items())
    print("{\n" + ",\n".join(lines) + "\n}")
