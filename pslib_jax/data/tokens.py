"""How tables spell numbers, truth values and missing values."""

import re
import unicodedata
from typing import Any

import numpy as np

# Missing in any column of a file. "None" and "-" are not here, because they can be real levels.
MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "#na", "nan", "null", "<na>", "\\n", "nat"})
# Missing in a column that otherwise holds numbers, dates or an event indicator.
MISSING_NUMBER = MISSING | {
    *("-", "--", "\u2013", "\u2014", "?", "..", "n.a.", "none", "missing"),
    *("#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"),
}
TRUTH = {"true": True, "false": False}
ANSWERS = {**TRUTH, "yes": True, "no": False, "t": True, "f": False, "y": True, "n": False}

NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
# Digits with any decimal or thousands marks.
NUMERAL = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,'\u2019\s]*(e[+-]?\d+)?", re.IGNORECASE)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)"
    rf"|\d\d?[- ]?{_MONTH}[- ]?(\d{{4}}|\d\d)|{_MONTH}\.? \d\d?,? \d{{4}})([ t]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_LONG_INTEGER = re.compile(r"[+-]?[0-9]{16,100}")
_LARGEST_EXACT = 2**53  # above this, neighbouring integers are one float
# The name of a column of identifiers.
ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(p|pt|pat|patient|subj|subject|usubj|case|person|record|row|study|sample|uu)?"
    r"[\W_]?id([\W_].*)?|(pt|pat|patient|subj|subject|case|person|participant|record|row|obs|seq)"
    r"[\W_]?(no|nr|num|number|names?)?|identifier|index|mrn|unnamed: \d+)|.*[a-z](Id|ID)"
)


def tidy(text: str) -> str:
    """Text without the differences that nobody can see: padding, and how accents are stored."""
    if text.isascii():
        return text.strip()
    visible = text.replace("\u00a0", " ").replace("\u200b", "").replace("\ufeff", "")
    return unicodedata.normalize("NFC", visible).strip()


def loosely(text: str) -> str:
    """Text without case, spaces, character width or a final stop. "A+" and "A-" stay apart."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".,;")


def plain(value: Any) -> str | int | float | bool:
    """A cell as a Python value that JSON can hold."""
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, bool | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    return tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def meaning(value: Any) -> str | float:
    """A key shared by the spellings of one value: 1, 1.0, "1" and "TRUE"; "Dead" and "dead"."""
    value = plain(value)
    if isinstance(value, str) and _LONG_INTEGER.fullmatch(value):
        value = int(value)
    if not isinstance(value, str):
        return value if abs(value) > _LARGEST_EXACT else float(value)
    text = value.casefold()
    if text in TRUTH:
        return float(TRUTH[text])
    return float(text) if NUMBER.fullmatch(text) and np.isfinite(float(text)) else text
