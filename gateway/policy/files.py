"""Text files as people really save them, and how to tell that one has changed."""

import codecs
from pathlib import Path

Stamps = dict[Path, tuple[int, ...] | None]


def stamp(path: Path) -> tuple[int, ...] | None:
    """Changes whenever the file does, also through a rename or a swapped symbolic link."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def read_text(path: Path, largest: int) -> str:
    """A ValueError says why it cannot be read."""
    try:
        with path.open("rb") as file:
            data = file.read(largest + 1)
    except OSError as error:
        raise ValueError(error.strerror) from None
    if len(data) > largest:
        raise ValueError(f"the file is larger than {largest / 1_000_000:g} MB")
    return _decode(data).lstrip("\ufeff").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
