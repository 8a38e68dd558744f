"""National Metering Identifiers: ten characters, which are often followed by a check digit."""

import re

_NMI = re.compile(r"([0-9A-HJ-NP-Z]{10})([0-9]?)")  # with no I or O, which look like digits


def nmi_in(point: str) -> str | None:
    """The NMI's ten characters. None if it is no NMI, or if its check digit is wrong."""
    parts = _NMI.fullmatch(point.upper())
    return parts[1] if parts and parts[2] in ("", check_digit_of(parts[1])) else None


def spellings_of(point: str) -> set[str]:
    """A connection point's id in upper case, and an NMI with and without its check digit."""
    nmi = nmi_in(point)
    return {nmi, nmi + check_digit_of(nmi)} if nmi else {point.upper()}


def check_digit_of(nmi: str) -> str:
    """Luhn's, over the characters' ASCII codes: every other one is doubled, from the right."""
    codes = (ord(each) * (2 - place % 2) for place, each in enumerate(reversed(nmi.upper())))
    return str(-sum(int(digit) for code in codes for digit in str(code)) % 10)
