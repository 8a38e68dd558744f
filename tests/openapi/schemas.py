"""Comparing two JSON schemas for one place.

What a client sends may only be allowed more, and what it is answered may only vary less. Either
way, no field and no named value may go. A keyword that is not understood must stay as it is.
"""

import math

_PROSE = {"title", "description", "examples", "example", "deprecated"}
_LEAST = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_MOST = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
_RESTRICTIONS = ("pattern", "format", "multipleOf", "uniqueItems")
_UNDERSTOOD = {*_PROSE, *_LEAST, *_MOST, *_RESTRICTIONS, "type", "enum", "default"}
_UNDERSTOOD |= {"items", "properties", "required", "additionalProperties"}


class SchemaComparison:
    def __init__(self, old_document, new_document, *, is_sent):
        self._documents, self._is_sent = (old_document, new_document), is_sent
        self._verb = "narrowed" if is_sent else "widened"
        self._under_way = []

    def changes(self, where, old, new):
        """Those that break a client."""
        if (pair := (id(old), id(new))) in self._under_way:  # a schema that holds itself
            return []
        self._under_way.append(pair)
        found = list(self._compare(where, old, new))
        self._under_way.pop()
        return found

    def _ordered(self, old, new):
        """The one whose values must all fit the other comes first. Doing it twice undoes it."""
        return (old, new) if self._is_sent else (new, old)

    def _compare(self, where, old, new):
        before, after = map(_alternatives, self._documents, (old, new))
        if self._is_sent and _default(before) not in (None, _default(after)):
            yield f"{where} has another default"
        old_values, new_values = _named_values(before), _named_values(after)
        if new_values:
            yield from (f"{where} lost the value {v!r}" for v in old_values if v not in new_values)
        inner, outer = self._ordered(before, after)
        for each in inner:
            attempts = [
                list(self._compare_one(where, *self._ordered(each, other)))
                for other in outer
                if _type_fits(each.get("type"), other.get("type"))
            ]
            if attempts:
                yield from min(attempts, key=len)
            else:
                change = "can no longer be" if self._is_sent else "can now be"
                yield f"{where} {change} {each.get('type', 'anything')}"

    def _compare_one(self, where, old, new):
        inner, outer = self._ordered(old, new)
        if "enum" in outer and "enum" not in inner:
            yield f"{where} was {self._verb} by its enum"
        elif "enum" in outer and not self._is_sent:
            added = (value for value in new["enum"] if value not in old["enum"])
            yield from (f"{where} has the new value {value!r}" for value in added)
        tighter = [
            *(k for k in _LEAST if outer.get(k, -math.inf) > inner.get(k, -math.inf)),
            *(k for k in _MOST if outer.get(k, math.inf) < inner.get(k, math.inf)),
            *(k for k in _RESTRICTIONS if k in outer and outer[k] != inner.get(k)),
        ]
        yield from (f"{where} was {self._verb} by its {keyword}" for keyword in tighter)
        for keyword in sorted({*old, *new} - _UNDERSTOOD):
            if old.get(keyword) != new.get(keyword):
                yield f"{where} has another {keyword}"
        if "items" in old or "items" in new:
            yield from self.changes(f"{where}[]", old.get("items", {}), new.get("items", {}))
        yield from self._compare_fields(where, old, new)

    def _compare_fields(self, where, old, new):
        for name, field in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self.changes(f"{where}.{name}", field, new["properties"][name])
            else:
                yield f"{where}.{name} was removed"
        inner, outer = self._ordered(old, new)
        for name in outer.get("required", ()):
            if name not in inner.get("required", ()) and name in new.get("properties", {}):
                yield f"{where}.{name} is now {'required' if self._is_sent else 'optional'}"
        # The fields of a map. A client passes over those of a record that it doesn't know.
        before, after = (each.get("additionalProperties", True) for each in (old, new))
        if self._is_sent and before is not False and after is False:
            yield f"{where} no longer takes other fields"
        elif False not in (before, after) and (before, after) != (True, True):
            yield from self.changes(
                f"{where}.*", *({} if e is True else e for e in (before, after))
            )


def _alternatives(document, schema):
    """With references followed, and with one type each."""
    rest = {k: v for k, v in schema.items() if k not in ("$ref", "anyOf", "oneOf", "const")}
    if "$ref" in schema:
        parts = [document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]]
    elif "const" in schema:
        parts = [{"enum": [schema["const"]]}]
    elif isinstance(schema.get("type"), list):
        parts = [{"type": name} for name in rest.pop("type")]
    elif not (parts := schema.get("anyOf") or schema.get("oneOf")):
        return [schema]
    return [each | rest for part in parts for each in _alternatives(document, part)]


def _type_fits(inner, outer):
    return outer in (None, inner) or (inner, outer) == ("integer", "number")


def _named_values(alternatives):
    return [value for each in alternatives for value in each.get("enum", ())]


def _default(alternatives):
    return alternatives[0].get("default")
