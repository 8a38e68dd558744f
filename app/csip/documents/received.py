"""Reading the XML that clients send, with no entities and no network.

These models hold only what Leeway uses. Those of envoy-schema refuse codes that IEEE 2030.5-2023
added, such as the flow direction `net`.
"""

import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from envoy_schema.server.schema.sep2.base import BaseXmlModelWithNS, nsmap
from lxml import etree
from pydantic import AfterValidator, Field, ValidationError
from pydantic_xml import element

from app.csip.documents.writing import NAMESPACES
from app.errors import message_of
from app.intervals import LATEST
from app.schemas.common import Lfdi
from app.schemas.csip import Version
from solver_core.errors import InputError, InputProblem

Document = TypeVar("Document", bound=BaseXmlModelWithNS)

_CSIP_AUS = "https://csipaus.org/"
_VERSIONS = {namespace: version for version, namespace in NAMESPACES.items()}


def _whole_bytes(digits: str) -> str:
    return digits.upper().zfill(len(digits) + len(digits) % 2)


def _not_reserved(status: int) -> int:
    if not (1 <= status <= 14 or 251 <= status <= 254):
        raise ValueError("is reserved: a response's is from 1 to 14, or from 251 to 254")
    return status


Mrid = Annotated[str, Field(pattern=r"^[0-9A-Fa-f]{1,32}$"), AfterValidator(_whole_bytes)]
Flags = Annotated[str, Field(pattern=r"^[0-9A-Fa-f]{1,4}$")]
Category = Annotated[str, Field(pattern=r"^[0-9A-Fa-f]{1,8}$"), AfterValidator(_whole_bytes)]
Address = Annotated[str, Field(pattern=r"^[!-~]+$", max_length=2000)]
Code = Annotated[int, Field(ge=0, le=255)]
UnixTime = Annotated[int, Field(ge=0, lt=int(LATEST.timestamp()))]
Seconds = Annotated[int, Field(ge=0, lt=2**32)]


class EndDevice(BaseXmlModelWithNS, tag="EndDevice"):
    deviceCategory: Category | None = element(default=None)
    lFDI: Lfdi | None = element(default=None)
    sFDI: int = element()
    enabled: bool = element(default=True)


class Condition(BaseXmlModelWithNS):
    attributeIdentifier: Code = element()


class Subscription(BaseXmlModelWithNS, tag="Subscription"):
    subscribedResource: Address = element()
    condition: Condition | None = element(tag="Condition", default=None)
    encoding: Code = element()
    level: Annotated[str, Field(pattern=r"^[ -~]{1,16}$")] = element()
    limit: Annotated[int, Field(ge=0, lt=2**32)] = element()
    notificationURI: Address = element()


class ConnectionPoint(BaseXmlModelWithNS, tag="ConnectionPoint", ns="csipaus"):
    connectionPointId: Annotated[str, Field(pattern=r"^[ -~]{1,32}$")] = element()


class Response(BaseXmlModelWithNS, tag="Response"):
    createdDateTime: UnixTime | None = element(default=None)
    endDeviceLFDI: Lfdi = element()
    status: Annotated[Code, AfterValidator(_not_reserved)] = element()
    subject: Mrid = element()


class ControlResponse(Response, tag="DERControlResponse"):
    pass


class Period(BaseXmlModelWithNS):
    duration: Seconds = element()
    start: UnixTime = element()


class Reading(BaseXmlModelWithNS):
    qualityFlags: Flags = element(default="0")
    timePeriod: Period | None = element(default=None)
    value: Annotated[int, Field(ge=-(2**47), le=2**47)] | None = element(default=None)


class ReadingSet(BaseXmlModelWithNS):
    timePeriod: Period = element()
    readings: list[Reading] = element(tag="Reading", default_factory=list)


class ReadingType(BaseXmlModelWithNS):
    dataQualifier: Code = element(default=0)
    flowDirection: Code = element(default=0)
    intervalLength: Seconds = element(default=0)
    phase: Code = element(default=0)
    powerOfTenMultiplier: Annotated[int, Field(ge=-9, le=9)] = element(default=0)
    uom: Code = element(default=0)


class MirrorMeterReading(BaseXmlModelWithNS, tag="MirrorMeterReading"):
    mRID: Mrid = element()
    lastUpdateTime: UnixTime | None = element(default=None)
    sets: list[ReadingSet] = element(tag="MirrorReadingSet", default_factory=list)
    reading: Reading | None = element(tag="Reading", default=None)
    kind: ReadingType | None = element(tag="ReadingType", default=None)


class MirrorMeterReadingList(BaseXmlModelWithNS, tag="MirrorMeterReadingList"):
    series: list[MirrorMeterReading] = element(tag="MirrorMeterReading", default_factory=list)


class MirrorUsagePoint(BaseXmlModelWithNS, tag="MirrorUsagePoint"):
    mRID: Mrid = element()
    description: str | None = element(default=None)
    roleFlags: Flags = element()
    deviceLFDI: Lfdi = element()
    series: list[MirrorMeterReading] = element(tag="MirrorMeterReading", default_factory=list)


def parse(body: bytes, *models: type[Document]) -> Document:
    return parse_with_version(body, *models)[0]


def parse_with_version(body: bytes, *models: type[Document]) -> tuple[Document, Version | None]:
    """The document, as whichever of the models its root names, and its CSIP-AUS if it shows one."""
    root = _root_of(body)
    version = _take_version(root)
    by_tag = {
        f"{{{nsmap[model.__xml_ns__ or '']}}}{model.__xml_tag__ or model.__name__}": model
        for model in models
    }
    if root.tag not in by_tag:
        raise InputError(
            InputProblem("body", f"must be {' or '.join(by_tag)}, not {root.tag[:200]}")
        )
    try:
        return by_tag[root.tag].from_xml_tree(root), version
    except ValidationError as error:
        faults = [InputProblem("/".join(map(str, e["loc"])), _cause(e)) for e in error.errors()]
        raise InputError(*faults) from None


def _cause(error: Mapping[str, Any]) -> str:
    return message_of({**error, "msg": re.sub(r"^\[line -?\d+\]: ", "", error["msg"])})


def _take_version(root: etree._Element) -> Version | None:
    """The versions differ in their namespace. The models know only one, so elements move to it."""
    used = set()
    for each in root.iter():
        name = etree.QName(each)
        if (name.namespace or "").startswith(_CSIP_AUS):
            used.add(name.namespace)
            each.tag = etree.QName(nsmap["csipaus"], name.localname).text
    if unknown := used - _VERSIONS.keys():
        message = f"is in {min(unknown)[:200]}, but the CSIP-AUS versions served are "
        raise InputError(InputProblem("body", message + ", ".join(NAMESPACES.values())))
    shown = used or _VERSIONS.keys() & root.nsmap.values()
    return _VERSIONS[shown.pop()] if len(shown) == 1 else None


def _root_of(body: bytes) -> etree._Element:
    # A parser for each document, as threads can't share one.
    parser = etree.XMLParser(
        resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True
    )
    try:
        root = etree.fromstring(body.lstrip(b" \t\r\n"), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(InputProblem("body", f"is not well-formed XML: {error.msg}")) from None
    if root.getroottree().docinfo.doctype:
        raise InputError(InputProblem("body", "must not have a DOCTYPE"))
    for each in root.iter():
        each.text = (each.text or "").strip() or None
    return root
