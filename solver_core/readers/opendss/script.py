"""Run an OpenDSS script one command at a time.

OpenDSS's own `Redirect` would let a script read, write and run anything. Here every command is
taken apart first, and only what builds the circuit reaches the engine.
"""

import re
from pathlib import Path

from opendssdirect import DSSException

from solver_core.errors import InputError, InputProblem
from solver_core.readers.circuit import SET_IN_POLICY
from solver_core.readers.opendss import rules
from solver_core.readers.opendss.engine import vocabulary
from solver_core.readers.opendss.files import ScriptFiles
from solver_core.readers.opendss.ignored import is_tight_limit
from solver_core.readers.opendss.objects import Objects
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

MAX_INCLUDE_DEPTH = 40
CONTROLS_UNSETTLED = 485  # the engine's error number


class Script:
    """Builds a circuit in `objects`, and records what was skipped and assumed."""

    def __init__(self, files: ScriptFiles) -> None:
        self.objects = Objects(files)
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.opened: set[str] = set()  # the elements whose last switching was an `Open`
        self.was_solved = False
        self.remarks = files.remarks
        self._files = files
        self._send = self.objects.engine.Text.Command
        self._names = vocabulary()
        self._variables: dict[str, str] = {}
        self._running: list[Path] = []

    def run(self, path: Path) -> None:
        label = self._files.folder.label(path)
        if path in self._running or len(self._running) >= MAX_INCLUDE_DEPTH:
            raise ScriptError(f"{label} includes itself, or includes nest too deeply")
        text = self._files.text(path)
        self._running.append(path)
        self._files.current = path.parent
        for number, line in command_lines(text):
            self.objects.where = where = f"{label}, line {number}"
            try:
                if line.startswith("/*"):
                    raise ScriptError("this /* comment is never closed")
                if line.startswith("*/"):
                    raise ScriptError("OpenDSS ignores what follows */: put it on the next line")
                self._carry_out(line)
            except ScriptError as error:
                raise InputError(InputProblem(where, str(error))) from error
            except DSSException as error:
                raise InputError(self.objects.problem(error, where)) from error
        self._running.pop()

    def _carry_out(self, line: str) -> None:
        arguments = split(re.sub(r"^~", "~ ", line), self._variables)
        if not arguments:
            return
        objects, (first, *rest) = self.objects, arguments
        if first.name:
            target, _, name = first.name.rpartition(".")
            assignment = [Argument(name, first.value, first.quoted), *rest]
            objects.edit(objects.full_name(target) if target else objects.active, assignment)
            return
        match command := expand(first.value, self._names.commands, "command"):
            case "new":
                objects.new(self._target(rest), rest[1:])
            case "edit" | "select":
                objects.edit(self._target(rest), rest[1:] if command == "edit" else [])
            case "more" | "m" | "~":
                objects.edit(objects.active, rest)
            case "batchedit":
                self._target(rest)
                objects.batch_edit(rest[0].value, rest[1:])
            case "enable" | "disable":
                objects.enable_or_disable(command, self._target(rest))
            case "redirect" | "compile":
                self._include(rest, stays_there=command == "compile")
            case "set":
                self._set(rest)
            case "solve" | "solveall":
                self._set(rest)
                self._solve()
            case "reset" if not rest or rest[0].value.lower().startswith("c"):
                objects.send_once_started("reset controls")
            case "clear" | "clearall":
                objects.clear()
                self.coordinates, self.opened, self.was_solved = {}, set(), False
            case "var":
                self._variables |= {a.name.lower(): a.value.strip("{}") for a in rest if a.name}
            case "buscoords" | "latlongcoords" | "setbusxy":
                self._place_buses(command, rest)
            case "cd" if rest and self._files.change_folder(rest[0].value):
                pass
            case _:
                self._other(command, rest)

    def _other(self, command: str, arguments: list[Argument]) -> None:
        if command in rules.REFUSED_COMMANDS:
            raise ScriptError(f"{command} {rules.REFUSED_COMMANDS[command]}")
        if command not in rules.PLAIN_COMMANDS:
            self.remarks["commands_skipped"].append(command)
            return
        for argument in arguments:
            if "=" in argument.value or not re.fullmatch(r"\w*", argument.name):
                raise ScriptError(f'{command} can\'t take "{argument.name}={argument.value[:60]}"')
        if command in ("open", "close", "remove"):
            target = self._target(arguments[:1] and [Argument("", arguments[0].value)])
            if target not in self.objects.definitions:
                raise unknown(target, self.objects.definitions, "element")
            self.objects.active = target
            (self.opened.add if command == "open" else self.opened.discard)(target)
        self.objects.need_circuit()
        self._send(join(command, arguments))

    def _target(self, arguments: list[Argument]) -> str:
        if not arguments or not any(
            n.startswith(arguments[0].name.lower()) for n in ("object", "element")
        ):
            raise ScriptError("the command must start with an object, such as Line.name")
        return self.objects.full_name(arguments[0].value)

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
            if name == "%normal":
                problem = "rates every line from its emergamps, which is often only a default"
                raise ScriptError(f"%normal {problem}. Give the lines normamps instead")
            if name in ("object", "element"):
                self.objects.active = self.objects.full_name(value)
            elif name == "defaultbasefrequency":
                self._send(join("set", [self._files.localise(option)]))
            elif name in rules.CIRCUIT_OPTIONS:
                self.objects.send_once_started(join("set", [self._files.localise(option)]))
            elif name in rules.VOLTAGE_LIMITS and is_tight_limit(value):
                self.remarks["figures_ignored"].append(f"{name} ({SET_IN_POLICY})")
            elif name == "mode":
                # Setting any mode puts the controls' switches back to their normal state.
                self.objects.send_once_started("set mode=snapshot")
                if not "snapshot".startswith(value):
                    self.remarks["commands_skipped"].append("set mode")
            elif not (name == "datapath" and self._files.change_folder(option.value)):
                self.remarks["commands_skipped"].append(f"set {name}")

    def _solve(self) -> None:
        """Always a snapshot: all that matters is where the controls leave taps and switches."""
        self.objects.need_circuit()
        self.was_solved = True
        try:
            self._send("solve")
        except DSSException as error:
            if error.args[0] != CONTROLS_UNSETTLED:
                raise
            self.remarks["controls_unsettled"].append(self.objects.where)

    def _place_buses(self, command: str, arguments: list[Argument]) -> None:
        try:
            if command == "setbusxy":
                bus, x, y = name_all(arguments, ("bus", "x", "y"), "argument")
                self.coordinates[bus.value.lower()] = (float(x.value), float(y.value))
            elif arguments:
                latitude_first = command == "latlongcoords"
                self.coordinates |= self._files.coordinates(arguments[0].value, latitude_first)
        except (ScriptError, ValueError) as error:
            self.remarks["coordinates_skipped"].append(f"{self.objects.where}: {error}")
