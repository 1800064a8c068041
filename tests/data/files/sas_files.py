"""The smallest SAS tables and catalogs that pyreadstat reads. It has no writer for either.

Both are 32-bit and little-endian. Only the fields that ReadStat's parsers look at are filled in.
"""

import struct

import numpy as np

PAGE, HEADER, PAGE_HEADER = 4096, 1024, 24
ENCODINGS = {"utf-8": 20, "cp1250": 60, "cp1252": 62}
DATA_PAGE, HAS_DELETED_ROWS = 0x100, 0x80
TEXT_WIDTH = 16


def block(size, fields):
    """Zeros, with the bytes in `fields` at their offsets."""
    content = bytearray(size)
    for at, value in fields.items():
        content[at : at + len(value)] = value
    return bytes(content)


def pack(layout, *values):
    return struct.pack("<" + layout, *values)


def sas_file(kind, pages, encoding):
    magic = bytes(12) + bytes.fromhex(f"c2ea81{kind} b31411cf bd920800 09c7318c 181f1011")
    fields = {0: magic, 37: b"\1", 70: bytes([ENCODINGS[encoding]]), 216: b"9.0401M1"}
    return block(HEADER, fields | {196: pack("III", HEADER, PAGE, len(pages))}) + b"".join(pages)


def table_bytes(frame, formats=None, deleted=(), encoding="utf-8"):
    """A .sas7bdat. `formats` has a (name, width) for some columns; `deleted` are positions."""
    is_text = [frame[title].dtype.kind == "O" for title in frame]
    widths = [TEXT_WIDTH if text else 8 for text in is_text]
    rows = [
        b"".join(
            cell.encode(encoding).ljust(TEXT_WIDTH) if text else pack("d", cell)
            for cell, text in zip(row, is_text, strict=True)
        )
        for row in frame.itertuples(index=False)
    ]
    words = bytearray(28)

    def stored(word):
        words.extend(word.encode(encoding))
        return pack("HHH", 0, len(words) - len(word) + 2, len(word))

    def listed(signature, content):
        return pack("IH", signature, len(content) + 2) + content + bytes(8)

    names = bytes(6) + b"".join(stored(title) + bytes(2) for title in frame)
    places = bytes(6) + b"".join(
        pack("IIHBx", sum(widths[:i]), widths[i], 0, 1 + is_text[i]) for i in range(len(widths))
    )
    shown = [(formats or {}).get(title, ("", 0)) for title in frame]
    displays = [
        block(52, {0: pack("I", 0xFFFFFBFE), 12: pack("H", width), 34: stored(name)})
        for name, width in shown
    ]
    sizes = pack("III", sum(widths), len(rows), len(deleted))
    subheaders = [
        block(480, {0: pack("I", 0xF7F7F7F7), 20: sizes, 60: pack("I", len(rows))}),
        pack("III", 0xF6F6F6F6, len(widths), 0),
        listed(0xFFFFFFFD, bytes(words)),
        listed(0xFFFFFFFF, names),
        listed(0xFFFFFFFC, places),
        *displays,
    ]
    fields, end = {16: pack("HHH", 0, len(subheaders), len(subheaders))}, PAGE
    for i, subheader in enumerate(subheaders):
        end -= len(subheader)
        fields |= {PAGE_HEADER + 12 * i: pack("II", end, len(subheader)), end: subheader}
    marks = np.packbits([i in deleted for i in range(len(rows))]).tobytes()
    kind = DATA_PAGE | (HAS_DELETED_ROWS if deleted else 0)
    data = block(PAGE, {16: pack("HH", kind, len(rows)), PAGE_HEADER: b"".join(rows) + marks})
    return sas_file("60", [block(PAGE, fields), data], encoding)


def catalog_bytes(formats, encoding="utf-8"):
    """A .sas7bcat. A numeric format's code is a number, a (low, high) range, "." or ".A"."""
    index, entries, at = {}, {}, 16
    for i, (name, labels) in enumerate(formats.items()):
        entry = _format(name, labels, encoding)
        index[856 + 212 * i] = block(212, {0: b"XLSR" + pack("IH", 4, at), 50: b"O"})
        entries[at] = block(16, {6: pack("H", len(entry))}) + entry
        at += 16 + len(entry)
    pages = [bytes(PAGE), block(PAGE, index), bytes(PAGE), block(PAGE, entries)]
    return sas_file("63", pages, encoding)


def _format(name, labels, encoding):
    is_long = len(name) > 8
    fields = {2: bytes([0x80 * is_long]), 8: name[:8].ljust(8).encode()}
    entry = block(106, fields | {38: pack("II", len(labels), len(labels))})
    entry += name.ljust(32).encode() * is_long
    for i, code in enumerate(labels):
        if name.startswith("$"):
            value = code.encode(encoding).ljust(16)
        else:
            value = b"".join(map(_number, code if isinstance(code, tuple) else (code, code)))
        entry += block(22, {2: pack("H", 16 + len(value)), 10: pack("I", i)}) + value
    for label in labels.values():
        text = label.encode(encoding)
        entry += bytes(8) + pack("H", len(text)) + text + b"\0"
    return entry


def _number(code):
    """Big-endian, and changed so that the bytes sort as the numbers do."""
    if isinstance(code, str):
        return bytes([0, 0, ord(code[-1])]) + b"\xff" * 5
    if code < 0:
        return bytes(255 - byte for byte in struct.pack(">d", code))
    return struct.pack(">d", -float(code))
