"""Opening users' files: their bytes, their text and their checksums."""

import codecs
import hashlib
import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcfield.errors import InputError, nearest_name
from hpcfield.formats.memory import memory_content

MAX_TEXT_BYTES = 512 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What UTF-8 or another script looks like when it is read as Windows-1252.
_GARBLED = re.compile("[ÂÃ][\xa0-\xbf]|[^\x00-\x7f]{4}")
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader | io.BytesIO]:
    """Open a file, on disk or in memory, for reading; or say why that is not possible."""
    if (content := memory_content(path)) is not None:
        yield io.BytesIO(content)
        return
    if path.is_dir():
        such = ", such as its best.csv" * (path / "best.csv").is_file()
        raise InputError(f"{path}: this is a folder. Give the path of the file itself{such}.")
    try:
        stream = path.open("rb")
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. {nearest_name(path)}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its rights.") from None
    with stream:
        yield stream


def file_size(path: Path) -> int:
    """Return the size in bytes of a file on disk or in memory."""
    with opened(path) as stream:
        return stream.seek(0, io.SEEK_END)


def file_digest(path: Path) -> str:
    with opened(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def read_text(path: Path) -> str:
    """The text of a file with LF line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    with opened(path) as stream:
        if file_size(path) > MAX_TEXT_BYTES:
            raise InputError(
                f"{path}: the file is over the limit of {MAX_TEXT_BYTES >> 20} MiB for text. "
                "Check that it is the right one, or split it."
            )
        data = stream.read()
    if data.startswith(_SPREADSHEETS):
        raise InputError(f"{path}: this is a workbook or archive, not text. Save it as CSV.")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and (garbled := _GARBLED.search(text)):
            raise InputError(
                f"{path}, line {text.count(chr(10), 0, garbled.start()) + 1}: the text is neither "
                "plain UTF-8 nor Windows-1252, so names would be garbled. Save it as UTF-8."
            )
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    raise InputError(f"{path}: this is not text in a known encoding. Save it as UTF-8.")


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not whole JSON ({error}). Copy the file again."
        ) from None


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if b"\0" in data[:2]:
        return ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252"]
