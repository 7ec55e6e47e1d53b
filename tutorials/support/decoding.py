"""Text files, in the encodings that editors and spreadsheets save."""

import codecs
import unicodedata
from pathlib import Path

# From the escape of each byte that is not UTF-8. A file that was pasted together can hold both.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: Path) -> str:
    """Returns the text with plain newlines.

    Without a byte order mark it is UTF-8, and Windows-1252 wherever that fails.
    """
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            f"{path} is a workbook or an archive. Save or unpack it as plain text or CSV."
        )
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif b"\0" in data:
        raise ValueError(f"{path} is not text, or is UTF-16 without a mark. Save it as UTF-8.")
    else:
        text = data.decode("utf-8-sig", "surrogateescape").translate(_WINDOWS)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)
