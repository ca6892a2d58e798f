"""Helpers for all the file readers: detecting the encoding, parsing numbers, and reporting an error with its line."""

import codecs
import math
import os
import re
from fractions import Fraction
from pathlib import Path

from pyomo_gnep.errors import ModelError
from pyomo_gnep.names import printable

# A larger file is refused, since reading holds it in memory several times over.
MAX_FILE_BYTES = 200_000_000
# This many bytes at the start of a file are enough to recognise UTF-16 that has no byte order mark.
UTF16_SAMPLE_BYTES = 400
# A larger share of zero bytes indicates UTF-16, in which half the bytes of digits and separators are zero.
UTF16_ZERO_BYTE_SHARE = 1 / 8

FilePath = str | os.PathLike[str]

# UTF-32 is tested first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Files in the formats .xlsx (zip), .xls and gzip begin with these bytes.
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# This matches a decimal number with an optional exponent.
_DECIMAL_PATTERN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# This matches a fraction such as 2/3. With more digits, its value could overflow a float.
_FRACTION_PATTERN = re.compile(r"([+-]?[0-9]{1,300}) ?/ ?([0-9]{1,300})")


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """Return the text of a file, with every line ending converted to a line feed.

    Unless the encoding is given or detected, the file is read as UTF-8, or failing that as Windows-1252. A wrong guess
    can garble only names, and not numbers.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ModelError(f"{path} is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    if data.startswith(_ARCHIVE_SIGNATURES):
        raise ModelError(f"{path} is a workbook or an archive. Save its contents as plain text.")
    known_encoding = encoding or _detect_encoding(data)
    try:
        text = data.decode(known_encoding or "utf-8")
    except LookupError:
        raise ModelError(f"There is no encoding named {encoding!r}. Use a name such as 'cp1251'.") from None
    except UnicodeError as error:
        if known_encoding:
            raise ModelError(f"{path} is not valid {known_encoding} ({error}). Save it again as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
    # Remove any byte order mark that is left, and the end-of-file character of DOS.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise error_at(path, text.count("\n", 0, text.index("\0")) + 1, "this is not text. Save the file as UTF-8")
    return text


def _detect_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding that the first bytes of a file reveal, or None if they reveal none."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, each ASCII character has a zero byte, whose position gives the byte order.
    sample = data[:UTF16_SAMPLE_BYTES]
    even_zeros, odd_zeros = sample[0::2].count(0), sample[1::2].count(0)
    if max(even_zeros, odd_zeros) > UTF16_ZERO_BYTE_SHARE * len(sample):
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def error_at(path: FilePath, line: int, cause: str) -> ModelError:
    """Return an error whose message names the file and the line."""
    return ModelError(f"{Path(path).name}, line {line}: {cause}.")


def quoted(text: str) -> str:
    """Return a piece of a file in quotes, shortened and made safe to print in a message."""
    return f"'{printable(text)}'"


def parse_number(text: str) -> float | None:
    """Parse a finite decimal number or a fraction. Return None for anything else."""
    # Typeset text uses the Unicode minus sign or an en dash for a negative number.
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    if _DECIMAL_PATTERN.fullmatch(text):
        return float(text) if math.isfinite(float(text)) else None
    match = _FRACTION_PATTERN.fullmatch(text)
    if match is None or int(match[2]) == 0:
        return None
    return float(Fraction(int(match[1]), int(match[2])))
