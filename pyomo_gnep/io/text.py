"""Files as people save them: finding the encoding, and reading numbers."""

import codecs
import math
import os
import re
from fractions import Fraction
from pathlib import Path

from pyomo_gnep.errors import ModelError
from pyomo_gnep.names import printable

FILE_LIMIT = 200_000_000  # bytes; a file is held in memory several times over
SAMPLE_BYTES = 400  # enough to recognise UTF-16
ZERO_SHARE = 1 / 8  # a larger share of zero bytes means UTF-16, where digits and separators give a half

FilePath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # how .xlsx, .xls and gzip files begin
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_FRACTION = re.compile(r"([+-]?[0-9]{1,300}) ?/ ?([0-9]{1,300})")  # more digits could overflow a float


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """The text, with plain line ends. What is not Unicode is read as Windows-1252: only names depend on that."""
    try:
        with open(path, "rb") as file:
            data = file.read(FILE_LIMIT + 1)
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > FILE_LIMIT:
        raise ModelError(f"{path} is larger than the limit of {FILE_LIMIT:,} bytes.")
    if data.startswith(_ARCHIVES):
        raise ModelError(f"{path} is a workbook or an archive. Save its contents as plain text.")
    declared = encoding or _marked_encoding(data)
    try:
        text = data.decode(declared or "utf-8")
    except LookupError:
        raise ModelError(f"There is no encoding named {encoding!r}. Use a name such as 'cp1251'.") from None
    except UnicodeError as error:
        if declared:
            raise ModelError(f"{path} is not valid {declared} ({error}). Save it again as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise error_at(path, text.count("\n", 0, text.index("\0")) + 1, "this is not text. Save the file as UTF-8")
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows by the zero byte of each digit and separator.
    sample = data[:SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > ZERO_SHARE * len(sample):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def error_at(path: FilePath, line: int, cause: str) -> ModelError:
    return ModelError(f"{Path(path).name}, line {line}: {cause}.")


def quoted(text: str) -> str:
    return f"'{printable(text)}'"


def number(text: str) -> float | None:
    """A finite decimal or a fraction; None for anything else."""
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    if _DECIMAL.fullmatch(text):
        return float(text) if math.isfinite(float(text)) else None
    match = _FRACTION.fullmatch(text)
    if match is None or int(match[2]) == 0:
        return None
    return float(Fraction(int(match[1]), int(match[2])))
