"""What a user says about a table, to settle what the file itself leaves open."""

import re
from datetime import timedelta, timezone, tzinfo
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from app.schemas.common import Text
from app.schemas.feeders import known_timezone
from solver_core.formats.case import MAX_POWER_KW

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
COLUMN_ROLES = ("customer", "start", "end", "value")

# A plus sign that was not escaped in a URL arrives as a space.
_OFFSET = re.compile(r"([-+ ])(0\d|1[0-4]):([0-5]\d)", re.ASCII)


def zone_named(name: str) -> tzinfo:
    if parts := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(parts[2]), minutes=int(parts[3]))
        return timezone(-offset if parts[1] == "-" else offset)
    return ZoneInfo(name)


def _zone_or_offset(name: str) -> str:
    return name if _OFFSET.fullmatch(name) else known_timezone(name)


def known_encoding(name: str) -> str:
    try:
        # Codecs such as punycode and unicode_escape are not how files are saved.
        if "A.\\n".encode(name).decode(name) and not re.search("puny|idna|escape", name, re.I):
            return name
    except (LookupError, ValueError):
        pass
    raise ValueError("must be a text encoding, such as utf-8, cp1250 or shift_jis")


class TableOptions(BaseModel):
    """None is needed unless an answer asks for it."""

    model_config = ConfigDict(frozen=True)

    date_order: DateOrder | None = Field(None, description="Tables: how to read 01/02/2030")
    decimal: DecimalMark | None = Field(None, description="Tables: the decimal mark")
    timezone: Annotated[Text, AfterValidator(_zone_or_offset)] | None = Field(
        None, description="Tables: the zone or offset of times without one, if not the feeder's"
    )
    encoding: Annotated[Text, AfterValidator(known_encoding)] | None = Field(
        None, description="Tables: the code page of a CSV file that is not Unicode"
    )
    sheet: Text | None = Field(None, description="Tables: the sheet of a workbook to read")
    ignore: list[Text] = Field([], description="Tables: a column to leave out. Can be repeated")
    max_kw: Annotated[float, Field(gt=0, le=MAX_POWER_KW)] | None = Field(
        None, description="Tables: the largest power that is not a mistake for watts"
    )
    stamp: Literal["start", "end"] | None = Field(
        None, description="Tables: whether a row's only time is its period's start or its end"
    )


def _role_and_heading(text: str) -> str:
    role, _, heading = text.partition(":")
    if role not in COLUMN_ROLES or not heading.strip():
        raise ValueError(f"must be ROLE:HEADING, where the roles are {', '.join(COLUMN_ROLES)}")
    return text


_ANY_CASE = BeforeValidator(lambda given: given.lower() if isinstance(given, str) else given)


class MeterOptions(TableOptions):
    """What a meter file doesn't say."""

    unit: Annotated[Literal["kw", "w", "kwh", "wh"], _ANY_CASE] | None = Field(
        None, description="Meter files: mean power, or the energy of each period"
    )
    positive: Literal["export", "import"] | None = Field(
        None, description="Meter files: the direction of a positive value"
    )
    column: list[Annotated[Text, AfterValidator(_role_and_heading)]] = Field(
        [],
        description="Meter files: ROLE:HEADING, with the role customer, start, end or value. "
        "Can be repeated",
    )
    customer: Text | None = Field(
        None, description="Meter files: whose readings they are, if the file doesn't say"
    )
