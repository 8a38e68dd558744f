"""LFDIs, SFDIs and mRIDs. Clients keep all three, so their forms must never change."""

import hashlib
from enum import StrEnum

_LARGEST_IN_DECIMAL = 99_999_999


class MridKind(StrEnum):
    """An mRID's first digit."""

    ASSIGNMENTS = "1"
    PROGRAM = "2"
    DEFAULT_CONTROL = "3"
    CONTROL = "4"


def lfdi_of(certificate_der: bytes) -> str:
    return hashlib.sha256(certificate_der).hexdigest()[:40].upper()


def sfdi_of(lfdi: str) -> int:
    """The first 36 bits, and a digit that brings the sum of the digits to a multiple of ten."""
    number = int(lfdi[:9], 16)
    return number * 10 + -sum(map(int, str(number))) % 10


def mrid_of(kind: MridKind, identity: str, pen_digits: str) -> str:
    digest = hashlib.sha256(identity.encode()).hexdigest()
    return f"{kind}{digest[:23].upper()}{pen_digits}"


def pen_digits_of(enterprise_number: int, *, in_hex: bool) -> str:
    """The eight digits that end an mRID."""
    if in_hex or enterprise_number > _LARGEST_IN_DECIMAL:
        return f"{enterprise_number:08X}"
    return f"{enterprise_number:08}"
