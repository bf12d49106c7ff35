"""Recognizes binary file formats by their magic numbers."""

import re

# A magic number made of letters must be followed by a control byte, since the header of a CSV file
# may begin with PAR1 or ORCID.
_BINARY = {
    rb"PAR1.{0,3}[\0-\x08\x0e-\x1f]": "parquet",
    rb"ARROW1\0|\xff{4}": "arrow",
    rb"ORC[^\0-\x08]{0,12}[\0-\x08]": "orc",
    rb"\x93NUMPY": "npy",
    rb"Obj\x01": "avro",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "workbook",
}
_UNREADABLE = {
    rb"BZh[1-9]1AY": "bzip2 cannot be read; unpack it, or use gzip or zstd",
    rb"\xfd7zXZ": "xz cannot be read; unpack it, or use gzip or zstd",
    rb"SQLite format 3": "this is a database; `probstream query` reads a store",
    rb"\x80[\x02-\x05]|\x89HDF|%PDF|\x89PNG|\xff\xd8\xff|(?s:.{257})ustar": (
        "this kind of file cannot be read; save it as CSV, JSON Lines or Parquet"
    ),
}


def binary_format(head: bytes) -> str | None:
    """The readable binary format that begins with these bytes, or None."""
    return _look_up(_BINARY, head)


def why_unreadable(head: bytes) -> str | None:
    """The message for a format that is recognized but has no reader, or None."""
    return _look_up(_UNREADABLE, head)


def _look_up(patterns: dict[bytes, str], head: bytes) -> str | None:
    return next((found for pattern, found in patterns.items() if re.match(pattern, head)), None)
