"""Opening users' files: their bytes, their text and their checksums."""

import codecs
import errno
import hashlib
import io
import json
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcfield.errors import InputError, nearest_name, suggest
from hpcfield.formats.memory import memory_content
from hpcfield.formats.recognition import EMPTY, START_BYTES, Kind, recognise

MAX_TEXT_BYTES = 512 * 2**20
MAX_TOML_BYTES = 2**20
MAX_DEPTH = 32  # of lists and tables within each other
MAX_DIGITS = 100  # of a whole number

_EXACT_DIGITS = 18  # a whole number of this length fits into 64 bits
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]{0,40}?encoding\s*=\s*["']([\w.-]{1,40})["']""")
# What UTF-8 or another script looks like when it is read as Windows-1252.
_GARBLED = re.compile("[ÂÃ][\xa0-\xbf]|[^\x00-\x7f]{4}")
_NOT_ASCII = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")
# The time and memory that tomllib needs grow with the square of the parts of a dotted key.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){100}""")


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader | io.BytesIO]:
    """Open a file, on disk or in memory, for reading; or say why that is not possible."""
    if (content := memory_content(path)) is not None:
        yield io.BytesIO(content)
        return
    if path.is_dir():
        such = ", such as its best.csv" if (path / "best.csv").is_file() else ""
        raise InputError(f"{path}: this is a folder. Give the path of the file itself{such}.")
    try:
        stream = path.open("rb")
    except FileNotFoundError:
        raise InputError(f"{path}: {why_missing(path)}") from None
    except OSError as error:
        raise_if_disk_failed(error)
        raise InputError(f"{path}: {error.strerror}. Check the path and its rights.") from None
    with stream:
        yield stream


def raise_if_disk_failed(error: Exception) -> None:
    """Pass on an error of the file system, for which a reader must not blame the file."""
    if isinstance(error, OSError) and error.errno in (errno.EIO, errno.ESTALE):
        raise error


def why_missing(path: Path) -> str:
    """Return the cause and the remedy for a path that leads to no file."""
    if not path.is_symlink():
        return f"there is no such file. {nearest_name(path)}"
    target = path.readlink()
    if "annex" in target.parts:
        return "this is a git-annex link without its file. Fetch the file with `datalad get`."
    return f"this is a link to {target}, which does not exist. Mend the link."


def file_size(path: Path) -> int:
    """Return the size in bytes of a file on disk or in memory."""
    with opened(path) as stream:
        return stream.seek(0, io.SEEK_END)


def file_digest(path: Path) -> str:
    """Return the SHA-256 checksum of a file."""
    with opened(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def file_kind(path: Path) -> Kind | None:
    """Return what a file is by its first bytes, or None for plain text and unknown formats."""
    with opened(path) as stream:
        return recognise(stream.read(START_BYTES))


def refuse_other_kind(path: Path, wanted: str, accepted: Collection[str] = ()) -> None:
    """Refuse a file that is recognised as something else than what a reader takes.

    `wanted` ends the sentence "What is read here is ...". `accepted` holds the keys of the kinds
    in `recognition` that the reader does take. A file that is not recognised passes.
    """
    kind = file_kind(path)
    if kind and kind.key not in accepted:
        message = f"{path}: this is {kind.description}. What is read here is {wanted}."
        raise InputError(f"{message} {kind.remedy}".rstrip())


def refuse_over(path: Path, max_bytes: int, what: str) -> None:
    """Refuse a file that is larger than the limit for `what` it should be."""
    if file_size(path) > max_bytes:
        raise InputError(
            f"{path}: the file is over the limit of {max_bytes >> 20} MiB for {what}. "
            "Check that it is the right one, or split it."
        )


def read_text(path: Path, notes: list[str] | None = None, *, wanted: str = "plain text") -> str:
    """Return the text of a file with LF line ends.

    The encoding is that of a byte-order mark or an XML declaration, or else UTF-8. Failing that,
    Windows-1252 is assumed, and `notes` gets a warning that says so.
    """
    refuse_other_kind(path, wanted, [EMPTY.key])
    refuse_over(path, MAX_TEXT_BYTES, "text")
    with opened(path) as stream:
        data = stream.read()
    text = _decoded(data, _marked_encoding(path, data))
    if text is None:
        text = _decoded(data, "cp1252")
        if text is None:
            raise InputError(f"{path}: this is not text in a known encoding. Save it as UTF-8.")
        _check_assumed_code_page(path, text, notes)
    return text


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        text = data.decode(encoding)
    except UnicodeError:
        return None
    if "\0" in text:
        return None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _marked_encoding(path: Path, data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    declaration = _DECLARATION.match(data)
    # An editor that saves as UTF-8 leaves the declaration as it was. Text in a code page is
    # hardly ever valid UTF-8 by chance.
    if not declaration or _decoded(data, "utf-8") is not None:
        return "utf-8"
    encoding = declaration[1].decode()
    try:
        keeps_ascii = "<?xml".encode(encoding) == b"<?xml"
    except (LookupError, UnicodeError):
        raise InputError(
            f"{path}, line 1: its encoding, {encoding}, is unknown. Save it as UTF-8."
        ) from None
    return encoding if keeps_ascii else "utf-8"


def _check_assumed_code_page(path: Path, text: str, notes: list[str] | None) -> None:
    if garbled := _GARBLED.search(text):
        raise InputError(
            f"{path}, line {_line_at(text, garbled.start())}: the text is neither "
            "plain UTF-8 nor Windows-1252, so names would be garbled. Save it as UTF-8."
        )
    if notes is not None and (word := _NOT_ASCII.search(text)):
        notes.append(
            f"{path}, line {_line_at(text, word.start())}: the text is not UTF-8, so the code "
            f"page Windows-1252 was assumed. If '{word[0]}' is misspelt, save the file as UTF-8."
        )


def _line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def read_json(path: Path) -> Any:
    """Return the content of a JSON file. Whole numbers beyond 64 bits become floats."""

    def whole_number(digits: str) -> int | float:
        if len(digits) > MAX_DIGITS:
            raise _too_many_digits(path)
        return int(digits) if len(digits) <= _EXACT_DIGITS else float(digits)

    try:
        return json.loads(read_text(path, wanted="JSON"), parse_int=whole_number)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}: this is not whole JSON ({error}). Copy the file again."
        ) from None
    except RecursionError:
        raise _too_deep(path) from None


def read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a TOML file, within limits on its size, its depth and its numbers."""
    refuse_other_kind(path, "TOML", [EMPTY.key])
    refuse_over(path, MAX_TOML_BYTES, "TOML")
    text = read_text(path)
    if _LONG_KEY.search(text):
        raise _too_deep(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: {error}. TOML needs straight quotes round text, a point in decimals, "
            "and forward slashes in paths."
        ) from None
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError:  # Python's own limit on the digits of a whole number
        raise _too_many_digits(path) from None
    _check_values(path, document, 0)
    return document


def refuse_unknown_keys(table: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse a table of a TOML or JSON file that has a key which its reader does not know."""
    unknown = sorted(table.keys() - set(known))
    if unknown:
        raise InputError(f"the key '{unknown[0]}' is unknown. {suggest(unknown[0], known)}")


def _check_values(path: Path, value: Any, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise _too_deep(path)
    if isinstance(value, int) and abs(value) >= 10**MAX_DIGITS:
        raise _too_many_digits(path)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            _check_values(path, item, depth + 1)


def _too_deep(path: Path) -> InputError:
    return InputError(
        f"{path}: its lists or tables are nested beyond the limit of {MAX_DEPTH} levels. "
        "Check the brackets, and that it is the right file."
    )


def _too_many_digits(path: Path) -> InputError:
    return InputError(f"{path}: a number is over the limit of {MAX_DIGITS} digits. Correct it.")
