"""OpenDSS's command syntax: split a line into arguments, and write arguments back.

The engine only ever sees lines written here, so it can't find in one what the checks did not.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

CLOSERS = {"[": "]", "(": ")", '"': '"', "'": "'", "{": "}", "\u201c": "\u201d"}
BARE = re.compile(r"(?:[^\s,=!/]|/(?!/))*")
SPACE = re.compile(r"\s*")
CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
VARIABLE = re.compile(r"(?<![\w.])@\w+")
HIDDEN_COMMAND = re.compile(r"\*/\s*(?:~|\w+\s*=|\w+\s+\S*[.=]\w).*")
WHOLE_NUMBER = re.compile(r"[-+]?\d+")
DECIMAL_TAIL = re.compile(r",\d+(?:[eE][-+]?\d+)?(?=\s|$|!|, )")


class ScriptError(Exception):
    """A command can't be carried out. The interpreter adds the file and line."""


@dataclass(frozen=True)
class Argument:
    """`name=value`, or a value known by its position, with an empty name."""

    name: str
    value: str
    quoted: bool = False

    def __str__(self) -> str:
        value = self.value
        if self.quoted or not value or value[0] in CLOSERS or not BARE.fullmatch(value):
            opener = next((o for o in "[(\"'{" if CLOSERS[o] not in value), None)
            if opener is None:
                raise ScriptError(f"too many kinds of bracket in {value[:40]}")
            value = f"{opener}{value}{CLOSERS[opener]}"
        return f"{self.name}={value}" if self.name else value


def command_lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are outside `/* */`, which OpenDSS applies to whole lines.

    What a comment may hide by mistake comes too, starting with its mark: the text after a `*/`,
    and the opening line of one that is never closed.
    """
    opened = None
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.strip()
        if opened or line.startswith("/*"):
            opened = None if "*/" in line else opened or (number, line)
            if hidden := HIDDEN_COMMAND.search(line):
                yield number, hidden[0]
        elif line and not line.startswith(("!", "//")):
            yield number, line
    if opened:
        yield opened


def split(line: str, variables: Mapping[str, str] | None = None) -> list[Argument]:
    """The line's arguments, up to its comment, with `@variables` filled in."""
    if control := CONTROL.search(line):
        raise ScriptError(
            f"this is not text: column {control.start() + 1} has the control character "
            f"U+{ord(control[0]):04X}. Remove it, unless the file is not an OpenDSS script"
        )
    arguments, position = [], 0
    while position < len(line) and not line.startswith(("!", "//"), position):
        name = ""
        value, quoted, end = _token(line, position)
        position, delimiter = _past_delimiter(line, end)
        if delimiter == "=":
            name = value
            value, quoted, end = _token(line, position)
            position, delimiter = _past_delimiter(line, end)
            if delimiter == "=":
                raise ScriptError(f"{name} has no value")
            if WHOLE_NUMBER.fullmatch(value) and (tail := DECIMAL_TAIL.match(line, end)):
                raise ScriptError(f"{name}={value}{tail[0]} has a decimal comma: use a point")
        if variables and "@" in value:
            value = VARIABLE.sub(lambda found: variables.get(found[0].lower(), found[0]), value)
        arguments.append(Argument(name, value, quoted))
    while arguments and not arguments[-1].value:
        arguments.pop()
    return arguments


def join(command: str, arguments: Iterable[Argument]) -> str:
    return " ".join([command, *map(str, arguments)])


def expand(word: str, known: Sequence[str], what: str) -> str:
    """The full name. As in OpenDSS, a shortened one means the first that starts so."""
    lower = word.lower()
    if lower in known:
        return lower
    if lower and (full := next((name for name in known if name.startswith(lower)), None)):
        return full
    raise unknown(word, known, what)


def unknown(word: str, known: Iterable[str], what: str) -> ScriptError:
    near = get_close_matches(word.lower()[:60], list(known), n=1)
    hint = f"; did you mean {near[0]}?" if near else ""
    return ScriptError(f'unknown {what} "{word[:60]}"{hint}')


def name_all(arguments: Iterable[Argument], known: Sequence[str], what: str) -> list[Argument]:
    """Give every argument its full name. One without a name follows the one before it."""
    named, position = [], -1
    for argument in arguments:
        position = (
            known.index(expand(argument.name, known, what)) if argument.name else position + 1
        )
        if position >= len(known):
            raise ScriptError(f'"{argument.value[:60]}" belongs to no {what}')
        if not argument.value:
            raise ScriptError(f"{known[position]} is empty, and OpenDSS would ignore what follows")
        named.append(Argument(known[position], argument.value, argument.quoted))
    return named


def _token(line: str, start: int) -> tuple[str, bool, int]:
    if closer := CLOSERS.get(line[start : start + 1]):
        end = line.find(closer, start + 1)
        end = len(line) if end < 0 else end
        return " ".join(line[start + 1 : end].split()), True, end + 1
    end = _end_of(BARE, line, start)
    return line[start:end], False, end


def _past_delimiter(line: str, position: int) -> tuple[int, str]:
    position = _end_of(SPACE, line, position)
    if line.startswith((",", "="), position):
        return _end_of(SPACE, line, position + 1), line[position]
    return position, ""


def _end_of(pattern: re.Pattern[str], line: str, start: int) -> int:
    found = pattern.match(line, start)
    return found.end() if found else start
