"""What a new OpenAPI document would break in a client that was written against an old one."""

from tests.openapi.schemas import SchemaComparison

_METHODS = ("get", "put", "post", "delete", "patch", "head", "options")


def breaks(old, new):
    """A sentence for each, in a fixed order."""
    found = []
    before, after = _operations(old), _operations(new)
    sent, answered = (SchemaComparison(old, new, is_sent=each) for each in (True, False))
    for route, operation in before.items():
        if route not in after:
            found.append(f"{route}: was removed")
            continue
        changes = [
            *_calling(operation, after[route]),
            *_parameters(operation, after[route], sent),
            *_body(operation.get("requestBody", {}), after[route].get("requestBody", {}), sent),
            *_answers(operation["responses"], _unasked_answers(operation, after[route]), answered),
        ]
        found += (f"{route}: {change}" for change in changes)
    schemes = new.get("components", {}).get("securitySchemes", {})
    for name, scheme in old.get("components", {}).get("securitySchemes", {}).items():
        if scheme != schemes.get(name):
            found.append(f"the security scheme {name} changed")
    return list(dict.fromkeys(found))


def _operations(document):
    return {
        f"{method.upper()} {path}": item[method]
        for path, item in document["paths"].items()
        for method in _METHODS
        if method in item
    }


def _calling(old, new):
    if old.get("operationId") != new.get("operationId"):
        yield "its operationId, which names it in generated clients, changed"
    if new.get("security") and any(
        way not in new["security"] for way in old.get("security") or [{}]
    ):
        yield "it needs other credentials"


def _parameters(old, new, schemas):
    before, after = (
        {f"{each['in']} parameter {each['name']}": each for each in one.get("parameters", ())}
        for one in (old, new)
    )
    for name, parameter in before.items():
        if name not in after:
            yield f"{name} was removed"
        else:
            yield from schemas.changes(name, parameter["schema"], after[name]["schema"])
    for name, parameter in after.items():
        if parameter.get("required") and not before.get(name, {}).get("required"):
            yield f"{name} is now required"


def _body(old, new, schemas):
    if new.get("required") and not old.get("required"):
        yield "a body is now required"
    yield from _content("body", old, new, schemas)


def _unasked_answers(old, new):
    """Where a `Prefer` header is new, so is the 202 that a client gets by sending it."""
    had, has = (
        any(each["name"].lower() == "prefer" for each in one.get("parameters", ()))
        for one in (old, new)
    )
    is_asked_for = has and not had and "202" not in old["responses"]
    return {s: answer for s, answer in new["responses"].items() if s != "202" or not is_asked_for}


def _answers(old, new, schemas):
    for status, answer in old.items():
        if status not in new:
            yield f"answer {status} was removed"
            continue
        yield from _content(f"answer {status}", answer, new[status], schemas)
        for header in answer.get("headers", {}):
            if header not in new[status].get("headers", {}):
                yield f"answer {status} lost the header {header}"
    for status in new:
        if status.startswith("2") and status not in old:
            yield f"answer {status} is a new way to succeed"


def _content(where, old, new, schemas):
    for media_type, before in old.get("content", {}).items():
        if (after := new.get("content", {}).get(media_type)) is None:
            yield f"{where} is no longer {media_type}"
        else:
            yield from schemas.changes(where, before.get("schema", {}), after.get("schema", {}))
