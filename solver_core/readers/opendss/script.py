"""Run an OpenDSS script one command at a time.

OpenDSS's own `Redirect` would let a script read, write and run anything. Here every command is
taken apart first, and only what builds the circuit reaches the engine.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from opendssdirect import DSSException

from solver_core.errors import Fault, InputError
from solver_core.readers.opendss import vocabulary as words
from solver_core.readers.opendss.files import ScriptFiles
from solver_core.readers.opendss.syntax import (
    Argument,
    ScriptError,
    command_lines,
    expand,
    join,
    name_all,
    split,
    unknown,
)
from solver_core.readers.opendss.values import checked

MAX_INCLUDE_DEPTH = 40
CONTROLS_UNSETTLED = 485
SOURCE = "vsource.source"


@dataclass
class Definition:
    """Where the script made an object, and the properties that it spelled out."""

    where: str
    stated: dict[str, str] = field(default_factory=dict)


def engine_message(error: DSSException) -> str:
    """The engine's complaint on one line, without its number and its echo of the command."""
    text = re.split(r"\n\s*(?:New|Edit|BatchEdit) |\[file:", str(error.args[-1]), flags=re.I)[0]
    text = re.sub(r"Error \d+ Reported From .*?Function:|Error Description:", "", text)
    return " ".join(text.partition("Probable Cause:")[0].split())[:400]


class Script:
    """Builds a circuit in `engine`, and records what was defined, skipped and assumed."""

    def __init__(self, files: ScriptFiles) -> None:
        self.engine = words.new_engine()
        self.engine.Basic.DataPath(str(files.scratch))
        self.definitions: dict[str, Definition] = {}  # by "class.name"
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.was_solved = False
        self.remarks = files.remarks
        self._files = files
        self._names = words.vocabulary()
        self._variables: dict[str, str] = {}
        self._early_options: list[Argument] = []
        self._skipped: set[str] = set()
        self._running: list[Path] = []
        self._active = self._where = ""

    def run(self, path: Path) -> None:
        label = self._files.folder.label(path)
        if path in self._running or len(self._running) >= MAX_INCLUDE_DEPTH:
            raise ScriptError(f"{label} includes itself, or includes nest too deeply")
        text = self._files.text(path)
        self._running.append(path)
        self._files.current = path.parent
        for number, line in command_lines(text):
            self._where = where = f"{label}, line {number}"
            try:
                if line.startswith("/*"):
                    raise ScriptError("this /* comment is never closed")
                self._carry_out(line)
            except ScriptError as error:
                raise InputError(Fault(where, str(error))) from error
            except DSSException as error:
                raise InputError(self.fault(error, where)) from error
        self._running.pop()

    def fault(self, error: DSSException, where: str) -> Fault:
        """A bad line shows only when the matrix is built, but the place to mend is its own."""
        message = engine_message(error)
        found = re.search(r'Matrix Inversion Error for (\w+) "(.+?)"', message)
        name = f"{found[1]}.{found[2]}".lower() if found else ""
        if name not in self.definitions:
            return Fault(where, message)
        problem = f"{name} has no impedance. Give it a length and impedance, or switch=yes"
        return Fault(self.definitions[name].where, problem)

    def _carry_out(self, line: str) -> None:
        arguments = split(re.sub(r"^~", "~ ", line), self._variables)
        if not arguments:
            return
        first, *rest = arguments
        if first.name:
            target, _, name = first.name.rpartition(".")
            assignment = [Argument(name, first.value, first.quoted), *rest]
            self._edit(self._object(target) if target else self._active, assignment)
            return
        match command := expand(first.value, self._names.commands, "command"):
            case "new":
                self._new(self._target(rest), rest[1:])
            case "edit" | "select":
                self._edit(self._target(rest), rest[1:] if command == "edit" else [])
            case "more" | "m" | "~":
                self._edit(self._active, rest)
            case "batchedit":
                self._batch_edit(rest)
            case "enable" | "disable":
                self._switch(command, self._target(rest))
            case "redirect" | "compile":
                self._include(rest, stays_there=command == "compile")
            case "set":
                self._set(rest)
            case "solve" | "solveall":
                self._set(rest)
                self._solve()
            case "clear" | "clearall":
                self._clear()
            case "var":
                self._variables |= {a.name.lower(): a.value.strip("{}") for a in rest if a.name}
            case "buscoords" | "latlongcoords" | "setbusxy":
                self._place_buses(command, rest)
            case "cd" if rest and self._files.change_folder(rest[0].value):
                pass
            case _:
                self._other(command, rest)

    def _other(self, command: str, arguments: list[Argument]) -> None:
        if command in words.REFUSED_COMMANDS:
            raise ScriptError(f"{command} {words.REFUSED_COMMANDS[command]}")
        if command not in words.PLAIN_COMMANDS:
            self.remarks["commands_skipped"].append(command)
            return
        for argument in arguments:
            if "=" in argument.value or not re.fullmatch(r"\w*", argument.name):
                raise ScriptError(f'{command} can\'t take "{argument.name}={argument.value[:60]}"')
        if command in ("open", "close", "remove"):
            self._active = self._target(arguments[:1] and [Argument("", arguments[0].value)])
            if self._active not in self.definitions:
                raise unknown(self._active, self.definitions, "element")
        self._need_circuit()
        self.engine.Text.Command(join(command, arguments))

    def _target(self, arguments: list[Argument]) -> str:
        if not arguments or not any(
            n.startswith(arguments[0].name.lower()) for n in ("object", "element")
        ):
            raise ScriptError("the command must start with an object, such as Line.name")
        return self._object(arguments[0].value)

    def _object(self, text: str) -> str:
        kind, dot, name = text.lower().partition(".")
        if not dot:
            kind, name = self._active.partition(".")[0], kind
        if kind != "circuit" and kind not in self._names.properties:
            raise unknown(kind or text, self._names.properties, "kind of object")
        if not name:
            raise ScriptError(f"the {kind} has no name")
        return f"{kind}.{name}"

    def _new(self, target: str, arguments: list[Argument]) -> None:
        kind = target.partition(".")[0]
        if kind == "circuit":
            self._new_circuit()
            self._edit(SOURCE, arguments)
            return
        self._active = target
        if kind == "monitor":
            return
        self._need_circuit()
        if target in self.definitions and kind not in words.REDEFINABLE_CLASSES:
            raise ScriptError(f"{target} is already defined at {self.definitions[target].where}")
        self.definitions.setdefault(target, Definition(self._where))
        self._skipped.discard(target)
        self._apply("new", target, arguments)

    def _edit(self, target: str, arguments: list[Argument]) -> None:
        if not target:
            raise ScriptError("there is no object yet for these properties to belong to")
        self._active = target = SOURCE if target.startswith("circuit.") else target
        if target == SOURCE:
            self._need_circuit()
        if target.startswith("monitor.") or target in self._skipped:
            return
        if target in self.definitions or target in words.BUILT_IN_OBJECTS:
            self._apply("edit", target, arguments)
        else:
            self.remarks["unknown_targets"].append(f"{target} ({self._where})")

    def _apply(self, command: str, target: str, arguments: list[Argument]) -> None:
        kind = target.partition(".")[0]
        try:
            properties = self._properties(kind, arguments)
            self.engine.Text.Command(join(command, [Argument("", target), *properties]))
        except (ScriptError, DSSException) as error:
            if kind not in words.OPTIONAL_CLASSES:
                raise
            cause = engine_message(error) if isinstance(error, DSSException) else error
            self.remarks["objects_skipped"].append(f"{target} ({self._where}: {cause})")
            self._skipped.add(target)
            if kind not in words.SHAPE_CLASSES:
                with suppress(DSSException):
                    self.engine.Text.Command(join("disable", [Argument("", target)]))
        else:
            self._record(target, properties)

    def _record(self, target: str, properties: list[Argument]) -> None:
        stated = self.definitions.setdefault(target, Definition(self._where)).stated
        for argument in properties:
            model = f"{target.partition('.')[0]}.{argument.value.lower()}"
            if argument.name == "like" and model in self.definitions:
                stated |= self.definitions[model].stated
            stated[argument.name] = argument.value

    def _properties(self, kind: str, arguments: list[Argument]) -> list[Argument]:
        kept = []
        for argument in name_all(arguments, self._names.properties[kind], f"{kind} property"):
            name, value = argument.name, argument.value.lower()
            if name in words.LIBRARY_PROPERTIES:
                raise ScriptError(f"{name} would load a library, which a model may not do")
            saves = name == "action" and kind in words.OPTIONAL_CLASSES and value[0] != "n"
            if saves or name in words.IGNORED_PROPERTIES:
                continue
            if name in words.SHAPE_PROPERTIES and value != "none":
                shape = f"{words.SHAPE_PROPERTIES[name]}.{value}"
                if shape in self._skipped:
                    continue
                if shape not in self.definitions and shape not in words.BUILT_IN_OBJECTS:
                    self.remarks["objects_skipped"].append(f"{shape} (never defined)")
                    continue
            kept.append(self._files.localise(checked(argument)))
        return kept

    def _batch_edit(self, arguments: list[Argument]) -> None:
        self._target(arguments)
        kind, _, pattern = arguments[0].value.partition(".")
        try:
            matches = re.compile(pattern, re.IGNORECASE).search
        except re.error as error:
            raise ScriptError(f"{pattern} is not a regular expression: try {kind}..*") from error
        prefix = f"{kind.lower()}."
        for target in list(self.definitions):
            if target.startswith(prefix) and matches(target.removeprefix(prefix)):
                self._edit(target, arguments[1:])

    def _switch(self, command: str, target: str) -> None:
        if target.endswith(".*") or target in self.definitions:
            self.engine.Text.Command(join(command, [Argument("", target)]))
        elif not target.startswith("monitor."):
            self.remarks["unknown_targets"].append(f"{target} ({self._where})")

    def _include(self, arguments: list[Argument], stays_there: bool) -> None:
        if not arguments:
            raise ScriptError("the name of the file to include is missing")
        before, path = self._files.current, self._files.find(arguments[0].value)
        self.run(path)
        self._files.current = path.parent if stays_there else before

    def _set(self, arguments: list[Argument]) -> None:
        for option in name_all(arguments, self._names.options, "option"):
            name, value = option.name, option.value.lower()
            if name == "cktmodel" and value.startswith("p"):
                raise ScriptError("a positive-sequence model has no phases to hold limits on")
            if name in ("object", "element"):
                self._active = self._object(value)
            elif name == "defaultbasefrequency" or name in words.CIRCUIT_OPTIONS:
                line = join("set", [self._files.localise(option)])
                if name == "defaultbasefrequency" or SOURCE in self.definitions:
                    self.engine.Text.Command(line)
                else:
                    self._early_options.append(option)
            elif name == "datapath" and self._files.change_folder(option.value):
                continue
            elif not (name == "mode" and "snapshot".startswith(value)):
                self.remarks["commands_skipped"].append(f"set {name}")

    def _solve(self) -> None:
        """Always a snapshot: all that matters is where the controls leave taps and switches."""
        self._need_circuit()
        self.was_solved = True
        try:
            self.engine.Text.Command("solve")
        except DSSException as error:
            if error.args[0] != CONTROLS_UNSETTLED:
                raise
            self.remarks["controls_unsettled"].append(self._where)

    def _place_buses(self, command: str, arguments: list[Argument]) -> None:
        try:
            if command == "setbusxy":
                bus, x, y = name_all(arguments, ("bus", "x", "y"), "argument")
                self.coordinates[bus.value.lower()] = (float(x.value), float(y.value))
            elif arguments:
                latitude_first = command == "latlongcoords"
                self.coordinates |= self._files.coordinates(arguments[0].value, latitude_first)
        except (ScriptError, ValueError) as error:
            self.remarks["coordinates_skipped"].append(f"{self._where}: {error}")

    def _new_circuit(self) -> None:
        if SOURCE in self.definitions:
            first = self.definitions[SOURCE].where
            raise ScriptError(f"a circuit was already started at {first}, and Leeway reads one")
        self.engine.Text.Command("new circuit.model")
        self.definitions[SOURCE] = Definition(self._where)
        options, self._early_options = self._early_options, []
        self._set(options)

    def _need_circuit(self) -> None:
        if SOURCE not in self.definitions:
            self._new_circuit()
            self.remarks["circuit_assumed"].append(f"{self.engine.Solution.Frequency():g} Hz")

    def _clear(self) -> None:
        self.engine.Text.Command("clear")
        for record in (self.definitions, self.coordinates, self._skipped):
            record.clear()
        self.remarks.pop("circuit_assumed", None)
        self._active, self.was_solved = "", False
