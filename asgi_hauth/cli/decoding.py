"""A file's bytes as text. Only an encoding that the file shows is assumed."""

import codecs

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
_DOS_END_OF_FILE = "\x1a"


def decode(data: bytes, encoding: str | None) -> str:
    if data.startswith(_WORKBOOKS):
        raise InvalidInput("This is a workbook or an archive, not CSV. Save the sheet as CSV UTF-8.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    name = marked or encoding or _unmarked(data)
    try:
        # Files that were joined end to end keep a mark at the start of each.
        return data.decode(name).lstrip("\ufeff").replace("\n\ufeff", "\n").removesuffix(_DOS_END_OF_FILE)
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(name, "replace")
        line = 1 + before.count("\n") + before.count("\r") - before.count("\r\n")
        fix = (
            "The file is damaged or mixes encodings: save it again."
            if marked
            else "Name the file's encoding with --encoding, such as cp1252 (Western) or cp1251 (Cyrillic)."
        )
        raise InvalidInput(
            f"Line {line} is not {name.upper()}: byte 0x{data[error.start]:02x}. {fix}"
        ) from None
    except (LookupError, UnicodeError):
        raise InvalidInput(f"--encoding {shown(name)} is not a text encoding. Try cp1252 or utf-8.") from None


def _unmarked(data: bytes) -> str:
    # The header is ASCII, so in UTF-16 every other byte of it is zero.
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) < len("subject,role,object"):
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"
