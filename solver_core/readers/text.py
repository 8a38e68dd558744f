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


def decode(raw: bytes) -> tuple[str, bool]:
    """The text with plain newlines, and whether its code page had to be guessed."""
    try:
        text, guessed = raw.decode(_unicode_encoding(raw)), False
    except UnicodeDecodeError:
        # The five bytes that Windows-1252 leaves out stand for themselves, so names stay distinct.
        table = [bytes([b]).decode(LEGACY_ENCODING, "ignore") or chr(b) for b in range(256)]
        text, guessed = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(table), True
    # Files joined end to end keep their marks, and DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _unicode_encoding(raw: bytes) -> str:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    sample = raw[:SAMPLE_BYTES]
    for high_bytes, encoding in ((sample[1::2], "utf-16-le"), (sample[::2], "utf-16-be")):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return encoding
    return "utf-8"
