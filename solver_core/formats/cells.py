"""Cells of exported tables, which spreadsheets will open."""

_FORMULA_STARTS = ("=", "+", "-", "@")


def kept_as_text(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would otherwise run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def as_first_written(text: str) -> str:
    """Undo `kept_as_text`, so that an exported table can be uploaded again."""
    return text[1:] if text.startswith("'") and kept_as_text(text[1:]) == text else text
