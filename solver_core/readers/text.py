"""Text files as editors and Windows tools save them."""

import codecs

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LEGACY_ENCODING = "cp1252"
SAMPLE_BYTES = 4096
ESCAPED_BYTES = 0xDC00  # where `surrogateescape` puts those that it can't decode


def decode(raw: bytes) -> tuple[str, bool]:
    """The text with plain newlines, and whether its code page had to be guessed."""
    try:
        text, guessed = raw.decode(_unicode_encoding(raw)), False
    except UnicodeDecodeError:
        text, guessed = _legacy_text(raw.removeprefix(codecs.BOM_UTF8)), True
    # Files joined end to end keep their marks, and DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _legacy_text(raw: bytes) -> str:
    """Windows-1252, for the whole file or only for bytes that strayed into one in UTF-8."""
    text = raw.decode("utf-8", "surrogateescape")
    strays = len(text) - len(raw.decode("utf-8", "ignore"))
    if len(text) - len(raw.decode("ascii", "ignore")) < 2 * strays:
        text = raw.decode("ascii", "surrogateescape")
    # The five bytes that Windows-1252 leaves out stand for themselves, so names stay distinct.
    letters = {b: bytes([b]).decode(LEGACY_ENCODING, "ignore") or chr(b) for b in range(128, 256)}
    return text.translate({ESCAPED_BYTES + byte: letter for byte, letter in letters.items()})


def _unicode_encoding(raw: bytes) -> str:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    sample = raw[:SAMPLE_BYTES]
    for high_bytes, encoding in ((sample[1::2], "utf-16-le"), (sample[::2], "utf-16-be")):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return encoding
    return "utf-8"
