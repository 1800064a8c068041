"""The members of a saved fit, however another program has packed them since."""

import bz2
import copy
import gzip
import io
import lzma
import posixpath
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

from pslib_jax._errors import DataError
from pslib_jax.data.layouts import Damage
from pslib_jax.data.messages import listing

HEADER = "fit.json"
_ZIP = b"PK\x03\x04"
_COMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
# The archives that are only recognised: where each one's mark lies, and the mark.
_OTHER_ARCHIVES = {
    "tar": (257, b"ustar"),
    "7z": (0, b"7z\xbc\xaf\x27\x1c"),
    "RAR": (0, b"Rar!\x1a\x07"),
    "Zstandard": (0, b"\x28\xb5\x2f\xfd"),
}
_START_BYTES = 512  # enough to hold any of the marks above
_CHUNK_BYTES = 2**20
_MOST_LAYERS = 4  # counting the fit's own zip
_JSON_GROWTH = 8  # about how many bytes Python's objects take for each byte of JSON
_ENCRYPTED = 0x1  # among a member's flags
_READABLE = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)


@dataclass(frozen=True)
class Source:
    """A file to read a fit from."""

    file: IO[bytes]
    name: str  # for messages
    most_bytes: int  # to which it may expand

    def foreign(self, reason: str = "") -> DataError:
        """The error for a file of another kind."""
        return DataError(
            f"{self.name} is not a saved fit{reason}. Give a file written by Fit.save or pslib fit."
        )

    def check_expansion(self, size: int) -> None:
        """Refuse contents of `size` bytes, if that is too many."""
        if size > self.most_bytes:
            raise DataError(
                f"{self.name} is compressed, and would expand beyond the limit of "
                f"{self.most_bytes * 1e-9:.2g} GB. If you trust it, unpack it, and zip its members "
                "again without compression."
            )


@dataclass(frozen=True)
class Members:
    """The header and the arrays, by their names in the fit's own folder of an archive."""

    archive: zipfile.ZipFile
    entries: dict[str, zipfile.ZipInfo]
    source: Source

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        """A member's contents, which never exceed its stated size."""
        entry = self.entries[name]
        if entry.flag_bits & _ENCRYPTED or entry.compress_type not in _READABLE:
            method = zipfile.compressor_names.get(entry.compress_type, entry.compress_type)  # type: ignore[attr-defined]
            how = "a password" if entry.flag_bits & _ENCRYPTED else f"the compression {method}"
            raise DataError(
                f"{self.source.name} was zipped with {how}, which cannot be read. Unpack it, and "
                "zip its members again in the ordinary way."
            )
        try:
            if entry.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
                yield io.BytesIO(_expand_to_stated_size(self.archive, entry))
            else:
                with self.archive.open(entry) as member:
                    yield member
        except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError) as error:
            raise Damage(f"{name} fails its checksum") from error


@contextmanager
def unpacked(source: Source) -> Iterator[Members]:
    """The fit's members, from under any layers of gzip, bzip2, xz or zip."""
    file = source.file
    own_size = file.seek(0, io.SEEK_END)
    with ExitStack() as stack:
        for _ in range(_MOST_LAYERS):
            file.seek(0)
            decompress = _decompressor(file.read(_START_BYTES), source)
            file.seek(0)
            if decompress is not None:
                inner = stack.enter_context(decompress(file))
            else:
                archive = stack.enter_context(zipfile.ZipFile(file))
                members = Members(archive, _entries(archive, source), source)
                _check_size(members, own_size)
                if HEADER in members.entries:
                    yield members
                    return
                (wrapped_fit,) = members.entries
                inner = stack.enter_context(members.open(wrapped_fit))
            file = stack.enter_context(tempfile.TemporaryFile())
            _copy(inner, file, source)
        raise source.foreign(f", or is packed more than {_MOST_LAYERS - 1} times over")


def _decompressor(start: bytes, source: Source) -> Callable[[IO[bytes]], Any] | None:
    """What opens a file that starts so: None for a zip archive, or for what is left of one."""
    if _ZIP.startswith(start[: len(_ZIP)]):
        return None
    for mark, decompress in _COMPRESSORS.items():
        if start.startswith(mark):
            return decompress
    for kind, (place, mark) in _OTHER_ARCHIVES.items():
        if start.startswith(mark, place):
            raise DataError(
                f"{source.name} is packed as a {kind} archive. Unpack it, and give the saved fit "
                "that it holds."
            )
    raise source.foreign()


def _copy(inner: IO[bytes], file: IO[bytes], source: Source) -> None:
    chunk = inner.read(_START_BYTES)
    _decompressor(chunk, source)  # so that a large table is refused before it is expanded
    while chunk:
        source.check_expansion(file.tell() + len(chunk))
        file.write(chunk)
        chunk = inner.read(_CHUNK_BYTES)


def _entries(archive: zipfile.ZipFile, source: Source) -> dict[str, zipfile.ZipInfo]:
    """The header and the arrays beside it, or else the one file that may be a saved fit."""
    files: dict[str, zipfile.ZipInfo] = {}
    for entry in archive.infolist():
        path = posixpath.normpath(entry.filename.replace("\\", "/"))
        if entry.filename.endswith(("/", "\\")) or _is_clutter(path):
            continue
        first = files.setdefault(path, entry)
        if (first.CRC, first.file_size) != (entry.CRC, entry.file_size):
            raise Damage(f"the member {path} is repeated, with different contents")
    headers = [path for path in files if posixpath.basename(path) == HEADER]
    fits = headers or [path for path in files if path.endswith(".pslib")]
    if len(fits) > 1:
        raise DataError(
            f"{source.name} holds several fits: {listing(fits)}. Unpack it, and give one."
        )
    if headers:
        return {
            posixpath.basename(path): entry
            for path, entry in files.items()
            if posixpath.dirname(path) == posixpath.dirname(headers[0])
            and (path.endswith(".npy") or path in headers)
        }
    fits = fits or [path for path in files if not path.endswith(".npy")]
    if len(fits) != 1:
        raise source.foreign(f": the member {HEADER} is missing")
    return {fits[0]: files[fits[0]]}


def _is_clutter(path: str) -> bool:
    """Whether it is one of the files that macOS adds."""
    return "__MACOSX" in path.split("/") or posixpath.basename(path).startswith(("._", ".DS_Store"))


def _check_size(members: Members, own_size: int) -> None:
    """Contents no larger than their file need no limit: `save` writes those, of any size."""
    sizes = {name: entry.file_size for name, entry in members.entries.items()}
    if sum(sizes.values()) > own_size:
        sizes[HEADER] = _JSON_GROWTH * sizes.get(HEADER, 0)
        members.source.check_expansion(sum(sizes.values()))


def _expand_to_stated_size(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    """A member in bzip2 or LZMA. `zipfile` would expand these without limit, and then cut them."""
    raw = copy.copy(entry)
    raw.compress_type, raw.file_size = zipfile.ZIP_STORED, entry.compress_size
    del raw.CRC  # which is that of the expanded contents
    packed = archive.read(raw)
    if entry.compress_type == zipfile.ZIP_BZIP2:
        contents = bz2.BZ2Decompressor().decompress(packed, entry.file_size)
    else:
        # Zip has 4 bytes of its own, 5 of properties and the stream. The .lzma format has the
        # properties, 8 bytes that here say "size unknown", and the stream.
        alone = packed[4:9] + b"\xff" * 8 + packed[9:]
        contents = lzma.LZMADecompressor(lzma.FORMAT_ALONE).decompress(alone, entry.file_size)
    if zlib.crc32(contents) != entry.CRC:
        raise zipfile.BadZipFile(entry.filename)
    return contents
