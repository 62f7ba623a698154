"""A file's bytes as text. Only an encoding that the file shows is assumed."""

import codecs
import io
from typing import TextIO

from ..errors import InvalidInput, shown

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CHUNK_BYTES = 2**16


def decode(data: bytes, encoding: str | None) -> TextIO:
    """A stream, since the whole text can take four times the memory of its bytes."""
    if data.startswith(_WORKBOOKS):
        raise InvalidInput("This is a workbook or an archive, not CSV. Save the sheet as CSV UTF-8.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    name = marked or encoding or _unmarked(data)
    try:
        if not marked and codecs.lookup(name).name in ("utf-16", "utf-32"):
            name = f"{codecs.lookup(name).name}-le"  # as a stream, these would insist on a mark
        text = io.TextIOWrapper(io.BytesIO(data), name, newline="")
        _require_decodable(data, name, bool(marked))
    except (LookupError, UnicodeError):
        raise InvalidInput(f"--encoding {shown(name)} is not a text encoding. Try cp1252 or utf-8.") from None
    return text


def _require_decodable(data: bytes, name: str, marked: bool) -> None:
    decoder = codecs.getincrementaldecoder(name)()
    start = 0
    try:
        for start in range(0, len(data), _CHUNK_BYTES):
            decoder.decode(data[start : start + _CHUNK_BYTES], final=start + _CHUNK_BYTES >= len(data))
    except UnicodeDecodeError as error:
        # The error counts from the start of what the decoder had at hand, which ends with the chunk.
        offset = min(start + _CHUNK_BYTES, len(data)) - len(error.object) + error.start
        before = io.TextIOWrapper(io.BytesIO(data[:offset]), name, "replace")
        line = 1 + sum(chunk.count("\n") for chunk in iter(lambda: before.read(_CHUNK_BYTES), ""))
        fix = (
            "The file is damaged or mixes encodings: save it again."
            if marked
            else "Name the file's encoding with --encoding, such as cp1252 (Western) or cp1251 (Cyrillic)."
        )
        raise InvalidInput(f"Line {line} is not {name.upper()}: byte 0x{data[offset]:02x}. {fix}") from None


def _unmarked(data: bytes) -> str:
    # The header is ASCII, so in UTF-16 every other byte of it is zero.
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) < len("subject,role,object"):
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"
