"""Make and edit a script's objects in the engine, and remember what it said of each."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

from opendssdirect import DSSException

from solver_core.errors import InputProblem
from solver_core.readers.opendss import rules
from solver_core.readers.opendss.engine import engine_message, new_engine, vocabulary
from solver_core.readers.opendss.files import ScriptFiles
from solver_core.readers.opendss.syntax import Argument, ScriptError, join, name_all, unknown
from solver_core.readers.opendss.values import checked

SOURCE = "vsource.source"


@dataclass
class Definition:
    """Where the script made an object, and the properties that it spelled out.

    A *turn* counts the script's assignments, whose order matters to OpenDSS.
    """

    where: str
    stated: dict[str, str] = field(default_factory=dict)  # with those that `like` copied
    turns: dict[str, int] = field(default_factory=dict)  # of its own properties, the last
    changed_turn: int = 0


class Objects:
    """An engine and the circuit in it. Objects go by "class.name", in lower case."""

    def __init__(self, files: ScriptFiles) -> None:
        self.engine = new_engine()
        self.engine.Basic.DataPath(str(files.scratch))
        self.definitions: dict[str, Definition] = {}
        self.active = ""  # the object that `~` continues
        self.where = ""  # the file and line of the command in hand
        self._files, self._remarks = files, files.remarks
        self._properties_of = vocabulary().properties
        self._skipped: set[str] = set()
        self._waiting_commands: list[str] = []
        self._turns = count(1)

    def full_name(self, text: str) -> str:
        kind, dot, name = text.lower().partition(".")
        if not dot:
            kind, name = self.active.partition(".")[0], kind
        if kind != "circuit" and kind not in self._properties_of:
            raise unknown(kind or text, self._properties_of, "kind of object")
        if not name:
            raise ScriptError(f"the {kind} has no name")
        return f"{kind}.{name}"

    def new(self, target: str, arguments: list[Argument]) -> None:
        kind = target.partition(".")[0]
        if kind == "circuit":
            self._new_circuit()
            self.edit(SOURCE, arguments)
            return
        self.active = target
        if kind == "monitor":
            return
        self.need_circuit()
        if target in self.definitions and kind not in rules.REDEFINABLE_CLASSES:
            raise ScriptError(f"{target} is already defined at {self.definitions[target].where}")
        self.definitions.setdefault(target, Definition(self.where))
        self._skipped.discard(target)
        self._apply("new", target, arguments)

    def edit(self, target: str, arguments: list[Argument]) -> None:
        if not target:
            raise ScriptError("there is no object yet for these properties to belong to")
        self.active = target = SOURCE if target.startswith("circuit.") else target
        if target == SOURCE:
            self.need_circuit()
        if target.startswith("monitor.") or target in self._skipped:
            return
        if target in self.definitions or target in rules.BUILT_IN_OBJECTS:
            self._apply("edit", target, arguments)
        else:
            self._note_unknown(target)

    def batch_edit(self, selector: str, arguments: list[Argument]) -> None:
        kind, _, pattern = selector.partition(".")
        try:
            matches = re.compile(pattern, re.IGNORECASE).search
        except re.error as error:
            raise ScriptError(f"{pattern} is not a regular expression: try {kind}..*") from error
        prefix = f"{kind.lower()}."
        of_kind = [name for name in self.definitions if name.startswith(prefix)]
        targets = [name for name in of_kind if matches(name.removeprefix(prefix))]
        if of_kind and not targets:
            self._note_unknown(selector)
        for target in targets:
            self.edit(target, arguments)

    def enable_or_disable(self, command: str, target: str) -> None:
        if target.endswith(".*") or target in self.definitions:
            self.engine.Text.Command(join(command, [Argument("", target)]))
        elif not target.startswith("monitor."):
            self._note_unknown(target)

    def send_once_started(self, command: str) -> None:
        """The engine takes most options only when it has a circuit."""
        if SOURCE in self.definitions:
            self.engine.Text.Command(command)
        else:
            self._waiting_commands.append(command)

    def need_circuit(self) -> None:
        if SOURCE not in self.definitions:
            self._new_circuit()
            self._remarks["circuit_assumed"].append(f"{self.engine.Solution.Frequency():g} Hz")

    def clear(self) -> None:
        self.engine.Text.Command("clear")
        self.definitions.clear()
        self._skipped.clear()
        self._remarks.pop("circuit_assumed", None)
        self.active = ""

    def problem(self, error: DSSException, where: str) -> InputProblem:
        """A bad line shows only when the matrix is built, but the place to mend is its own."""
        message = engine_message(error)
        found = re.search(r'Matrix Inversion Error for (\w+) "(.+?)"', message)
        name = f"{found[1]}.{found[2]}".lower() if found else ""
        if name not in self.definitions:
            return InputProblem(where, message)
        problem = f"{name} has no impedance. Give it a length and impedance, or switch=yes"
        return InputProblem(self.definitions[name].where, problem)

    def _new_circuit(self) -> None:
        if SOURCE in self.definitions:
            first = self.definitions[SOURCE].where
            raise ScriptError(f"a circuit was already started at {first}, and Leeway reads one")
        self.engine.Text.Command("new circuit.model")
        self.definitions[SOURCE] = Definition(self.where)
        while self._waiting_commands:
            self.engine.Text.Command(self._waiting_commands.pop(0))

    def _note_unknown(self, target: str) -> None:
        self._remarks["unknown_targets"].append(f"{target} ({self.where})")

    def _apply(self, command: str, target: str, arguments: list[Argument]) -> None:
        kind = target.partition(".")[0]
        try:
            properties = self._properties(kind, arguments)
            self.engine.Text.Command(join(command, [Argument("", target), *properties]))
        except (ScriptError, DSSException) as error:
            if kind not in rules.OPTIONAL_CLASSES:
                raise
            cause = engine_message(error) if isinstance(error, DSSException) else error
            self._remarks["objects_skipped"].append(f"{target} ({self.where}: {cause})")
            self._skipped.add(target)
            if kind not in rules.SHAPE_CLASSES:
                with suppress(DSSException):
                    self.engine.Text.Command(join("disable", [Argument("", target)]))
        else:
            self._record(target, properties)

    def _record(self, target: str, properties: list[Argument]) -> None:
        made = self.definitions.setdefault(target, Definition(self.where))
        for argument in properties:
            model = f"{target.partition('.')[0]}.{argument.value.lower()}"
            if argument.name == "like" and model in self.definitions:
                made.stated |= self.definitions[model].stated
            made.turns[argument.name] = turn = next(self._turns)
            if made.stated.get(argument.name) != argument.value:
                made.stated[argument.name], made.changed_turn = argument.value, turn

    def _properties(self, kind: str, arguments: list[Argument]) -> list[Argument]:
        kept = []
        for argument in name_all(arguments, self._properties_of[kind], f"{kind} property"):
            name, value = argument.name, argument.value.lower()
            if name in rules.LIBRARY_PROPERTIES:
                raise ScriptError(f"{name} would load a library, which a model may not do")
            saves = name == "action" and kind in rules.OPTIONAL_CLASSES and value[0] != "n"
            if saves or name in rules.IGNORED_PROPERTIES:
                continue
            if name in rules.SHAPE_PROPERTIES and value != "none":
                shape = f"{rules.SHAPE_PROPERTIES[name]}.{value}"
                if shape in self._skipped:
                    continue
                if shape not in self.definitions and shape not in rules.BUILT_IN_OBJECTS:
                    self._remarks["objects_skipped"].append(f"{shape} (never defined)")
                    continue
            kept.append(self._files.localise(checked(argument)))
        return kept
