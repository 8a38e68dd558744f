"""Documents as bytes, and errors as documents."""

import re
from typing import NamedTuple

from envoy_schema.server.schema.sep2.base import BaseXmlModelWithNS, nsmap
from envoy_schema.server.schema.sep2.error import ErrorResponse
from envoy_schema.server.schema.sep2.types import ReasonCodeType
from lxml import etree

from app.schemas.csip import Version

MEDIA_TYPE = "application/sep+xml"
NAMESPACES: dict[Version, str] = {
    "1.2": "https://csipaus.org/ns",
    "1.3": "https://csipaus.org/ns/v1.3",
    "1.3-beta/storage": "https://csipaus.org/ns/v1.3-beta/storage",
}

_REASONS = {
    413: ReasonCodeType.resource_limit_reached,
    415: ReasonCodeType.invalid_request_format,
    429: ReasonCodeType.maximum_request_frequency_exceeded,
}
_LONGEST_CAUSE = 1000


class Markup(NamedTuple):
    """An element as text, which is many times faster to make than a model. Nothing is escaped."""

    tag: str
    attributes: str
    content: str

    def __str__(self) -> str:
        return f"<{self.tag} {self.attributes}>{self.content}</{self.tag}>"


def written(document: Markup | BaseXmlModelWithNS | bytes, version: Version) -> bytes:
    """A whole document, with its extensions in that version's namespace."""
    declaration = f'xmlns:csipaus="{NAMESPACES[version]}"'
    if isinstance(document, Markup):
        tag, attributes, content = document
        start = f'{tag} xmlns="{nsmap[""]}" {declaration} xmlns:xsi="{nsmap["xsi"]}" {attributes}'
        return f"<{start}>{content}</{tag}>".encode()
    whole = document if isinstance(document, bytes) else to_xml(document)
    return whole.replace(f'xmlns:csipaus="{nsmap["csipaus"]}"'.encode(), declaration.encode())


def to_xml(document: BaseXmlModelWithNS) -> bytes:
    return bytes(etree.tostring(document.to_xml_tree(skip_empty=True), encoding="utf-8"))


def error_xml(status: int, cause: str) -> bytes:
    """The schema has no place for the cause, so that goes in a comment."""
    reason = _REASONS.get(status, ReasonCodeType.invalid_request_values)
    root = ErrorResponse(reasonCode=reason).to_xml_tree(skip_empty=True)
    harmless = re.sub(r"[^ -~]", "?", re.sub(r"-{2,}", "-", cause[:_LONGEST_CAUSE]))
    root.append(etree.Comment(f" {harmless} "))
    return bytes(etree.tostring(root, encoding="utf-8"))
