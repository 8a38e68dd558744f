"""Documents as bytes, and errors as documents."""

import re

from envoy_schema.server.schema.sep2.base import BaseXmlModelWithNS
from envoy_schema.server.schema.sep2.error import ErrorResponse
from envoy_schema.server.schema.sep2.types import ReasonCodeType
from lxml import etree

MEDIA_TYPE = "application/sep+xml"

_REASONS = {
    413: ReasonCodeType.resource_limit_reached,
    415: ReasonCodeType.invalid_request_format,
    429: ReasonCodeType.maximum_request_frequency_exceeded,
}
_LONGEST_CAUSE = 1000


def to_xml(document: BaseXmlModelWithNS) -> bytes:
    return bytes(etree.tostring(document.to_xml_tree(skip_empty=True), encoding="utf-8"))


def error_xml(status: int, cause: str) -> bytes:
    """The schema has no place for the cause, so that goes in a comment."""
    reason = _REASONS.get(status, ReasonCodeType.invalid_request_values)
    root = ErrorResponse(reasonCode=reason).to_xml_tree(skip_empty=True)
    harmless = re.sub(r"[^ -~]", "?", re.sub(r"-{2,}", "-", cause[:_LONGEST_CAUSE]))
    root.append(etree.Comment(f" {harmless} "))
    return bytes(etree.tostring(root, encoding="utf-8"))
