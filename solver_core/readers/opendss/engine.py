"""The OpenDSS engine: starting one, the names that it knows, and what it says of an error."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

from opendssdirect import DSSException, dss

Engine = Any  # an opendssdirect context, which is typed too loosely to be of use

DESCRIPTION = "Error Description:"


def new_engine() -> Engine:
    """An engine of its own, since the default one is shared by the whole process."""
    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    engine.Basic.AllowEditor(False)
    engine.Basic.AllowDOScmd(False)
    engine.Basic.AllowForms(False)
    return engine


def engine_message(error: DSSException) -> str:
    """The engine's complaint on one line, without its number and its echo of the command."""
    echo, _, cause = str(error.args[-1]).partition("Probable Cause:")[0].rpartition(DESCRIPTION)
    # What comes before the description is an echo, or else it names the element.
    text = cause if "ProcessCommand" in echo else f"{echo.partition('Function:')[2]} {cause}"
    text = re.split(r"\n\s*(?:New|Edit|BatchEdit) |\[file:", text, flags=re.IGNORECASE)[0]
    return " ".join(text.replace("Invalid inline math entry", "not a number").split())[:400]


@dataclass(frozen=True)
class Vocabulary:
    """The engine's names, in lower case and in its own order, which settles abbreviations."""

    commands: tuple[str, ...]
    options: tuple[str, ...]
    properties: dict[str, tuple[str, ...]]  # by class


@cache
def vocabulary() -> Vocabulary:
    engine = new_engine()
    engine.Text.Command("new circuit.names")
    properties = {}
    for kind in engine.Basic.Classes():
        try:
            engine.Text.Command(f"new {kind}.names")
        except DSSException:
            # A control objects to having nothing to control, but it exists by then.
            engine.Basic.SetActiveClass(kind)
            engine.ActiveClass.Name("names")
        properties[kind.lower()] = tuple(name.lower() for name in engine.Element.AllPropertyNames())
    executive = engine.Executive
    return Vocabulary(
        commands=tuple(executive.Command(i + 1).lower() for i in range(executive.NumCommands())),
        options=tuple(executive.Option(i + 1).lower() for i in range(executive.NumOptions())),
        properties=properties,
    )
