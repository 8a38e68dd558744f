"""Read a case file, which may have been written by hand."""

import json
from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import Case, CaseNetwork, Customer, Policy
from solver_core.readers.text import decode

SECTIONS: dict[str, type[BaseModel]] = {
    "network": CaseNetwork,
    "policy": Policy,
    "customers": Customer,
}
PROBLEMS_SHOWN = 50


def read_case(path: str | PathLike[str]) -> Case:
    """Read a case file, and check it on its own. A design checks it against the network.

    Args:
        path: A JSON file with `network`, `customers` and, if wanted, `policy`.

    Returns:
        The case. Its `network.path` is as written, so a relative one is from the file's folder.

    Raises:
        InputError: The file can't be read, or isn't a valid case. The error names the field and
            the customer of each problem.
    """
    document = _parse(Path(path))
    try:
        case = Case.model_validate(document)
    except ValidationError as error:
        problems = [_problem(detail, document) for detail in error.errors()]
    else:
        problems = _flags_given_as_numbers(document)
        if any(character < " " for character in case.network.path):
            problem = "has a control character, such as \\n or \\t: write paths with / or with \\\\"
            problems.append(InputProblem("network.path", problem))
    if len(problems) > PROBLEMS_SHOWN:
        problems[PROBLEMS_SHOWN:] = [InputProblem("", f"and {len(problems) - PROBLEMS_SHOWN} more")]
    if problems:
        raise InputError(*problems)
    network = case.network.model_copy(update={"path": case.network.path.replace("\\", "/")})
    return case.model_copy(update={"network": network})


def _parse(path: Path) -> Any:
    try:
        text, _ = decode(path.read_bytes())
    except OSError as error:
        raise InputError(InputProblem(str(path), f"can't be read: {error.strerror}")) from error
    if not text.strip():
        raise InputError(InputProblem(path.name, "the file is empty"))
    try:
        return json.loads(text, object_pairs_hook=_keys_once)
    except json.JSONDecodeError as error:
        where = f"{path.name}, line {error.lineno}, column {error.colno}"
        raise InputError(InputProblem(where, _syntax_problem(error))) from error
    except InputError:
        raise
    except (RecursionError, ValueError) as error:
        problem = "not a case file: it nests too deeply or holds a number that is too long"
        raise InputError(InputProblem(path.name, problem)) from error


def _keys_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON lets the last of two equal keys win, which would hide a slip."""
    values = dict(pairs)
    if len(values) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        owner = f"customer {values['id']}, " if "id" in values else ""
        raise InputError(InputProblem(f"{owner}{key}", "is given more than once"))
    return values


def _syntax_problem(error: json.JSONDecodeError) -> str:
    before, here = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if here.startswith(("//", "/*", "#")):
        hint = "JSON has no comments"
    elif here.startswith(("'", "\u201c", "\u201d", "\u2018")):
        hint = 'use straight double quotes (")'
    elif (before.endswith(",") and here.startswith(("}", "]"))) or "trailing comma" in error.msg:
        hint = "remove the comma after the last item"
    elif before.endswith(",") and before[-2:-1].isdigit() and here[:1].isdigit():
        hint = "write decimals with a point, not a comma"
    elif "escape" in error.msg:
        hint = "write paths with / or with \\\\"
    else:
        hint = error.msg.removesuffix(" at").removesuffix(" starting").lower()
    return f"not valid JSON: {hint}"


def _problem(detail: Mapping[str, Any], document: Any) -> InputProblem:
    location = detail["loc"]
    if detail["type"] == "extra_forbidden":
        message = _unknown_key(location)
    elif detail["type"] == "missing":
        message = "is required"
    elif detail["type"] == "model_type":
        message = "must be a JSON object, in { }" if location else "a case must be a JSON object"
    else:
        message = detail["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if not isinstance(detail["input"], dict | list):
            message += f", not {json.dumps(detail['input'])[:60]}"
    return InputProblem(_place(location, document), message)


def _unknown_key(location: tuple[Any, ...]) -> str:
    key = str(location[-1]).strip().lower()
    known = list((SECTIONS[location[0]] if len(location) > 1 else Case).model_fields)
    homes = [name for name, section in SECTIONS.items() if key in section.model_fields]
    if homes and key not in known:
        return f"unknown key here; it belongs under {homes[0]}"
    if near := get_close_matches(key, known, n=1):
        return f"unknown key; did you mean {near[0]}?"
    return f"unknown key; the keys here are {', '.join(known)}"


def _place(location: tuple[Any, ...], document: Any) -> str:
    """`customers[3].load_kw (customer load4)`."""
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if len(location) > 1 and location[0] == "customers":
        entry = document["customers"][location[1]]
        if isinstance(entry, dict) and isinstance(entry.get("id"), str | int):
            place += f" (customer {entry['id']})"
    return place


def _flags_given_as_numbers(document: dict[str, Any]) -> list[InputProblem]:
    """pydantic reads `true` as 1, which would make `"max_export_kw": true` a limit of 1 kW."""
    sections: list[tuple[tuple[Any, ...], dict[str, Any]]] = [
        (("network",), document["network"]),
        (("network", "line_ratings_a"), document["network"].get("line_ratings_a", {})),
        (("policy",), document.get("policy", {})),
        *((("customers", i), customer) for i, customer in enumerate(document["customers"])),
    ]
    fields = Policy.model_fields | Customer.model_fields
    flags = {name for name, field in fields.items() if field.annotation is bool}
    return [
        InputProblem(
            _place((*location, key), document), f"should be a number, not {json.dumps(value)}"
        )
        for location, section in sections
        for key, value in section.items()
        if isinstance(value, bool) and key not in flags
    ]
