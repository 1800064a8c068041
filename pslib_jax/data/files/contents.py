"""The bytes of a local file, which may be gzipped or a pipe."""

import gzip
import io
import re
from pathlib import Path
from typing import Any

from pslib_jax._errors import DataError
from pslib_jax.data.limits import check_file
from pslib_jax.data.messages import show

_CHUNK = 1 << 24
_GZIP = b"\x1f\x8b"


def read_bytes(name: str) -> bytes:
    """The file's contents, unpacked. A file past the size limit is refused without holding it."""
    if re.match(r"[a-z][a-z0-9+.-]+://", name, re.IGNORECASE):
        raise DataError(f"{name} is a URL. Only local files are read: download it first.")
    try:
        path = Path(name).expanduser()
        check_file(name, path.stat().st_size)
        raw = path.read_bytes() if path.is_file() else _read_pipe(name, path)
        if raw == _GZIP[:1]:  # cut within the two bytes that mark the format
            raise EOFError
        return _gunzip(name, raw) if raw.startswith(_GZIP) else raw
    except (DataError, MemoryError):
        raise
    except EOFError:
        raise cut_short(name, "its gzip stream does not end") from None
    except FileNotFoundError:
        raise DataError(f"There is no file {show(name)}. Check the path.") from None
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {show(name)}: {reason}.") from error


def cut_short(name: str, sign: str) -> DataError:
    """The error for a file that lacks its end, as `sign` shows."""
    return DataError(f"{name} is cut short or damaged: {sign}. Copy or export it again.")


def _read_pipe(name: str, path: Path) -> bytes:
    with path.open("rb") as pipe:
        return _collect(name, pipe)


def _gunzip(name: str, raw: bytes) -> bytes:
    with gzip.open(io.BytesIO(raw)) as stream:
        while stream.read(_CHUNK):  # the size that gzip records wraps at 4 GB, so it is counted
            check_file(name, stream.tell())
        stream.seek(0)
        return _collect(name, stream)


def _collect(name: str, stream: Any) -> bytes:
    contents = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        check_file(name, contents.tell() + len(chunk))
        contents.write(chunk)
    return contents.getvalue()
