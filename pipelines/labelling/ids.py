"""The id of a sampled item, which holds all that a store needs to know of the item.

A spreadsheet rewrites times, numbers and text that its encoding lacks, and people delete columns.
An id is a word of ASCII letters and digits that survives all that, so no other cell is read back
but the truth.

Users keep these files, so an id is a stored format. Version 1 is `s1` and then, in base 32: the
serial number in 8 bytes, the other fields as a deflated JSON array, and a CRC-32 of both.
"""

from __future__ import annotations

import base64
import json
import re
import zlib
from typing import NamedTuple

from ..calibration.mapping import parse
from ..job.settings import JobSettings

ID = re.compile(r"s[1-9][a-z2-7]{24,}", re.IGNORECASE | re.ASCII)
"""What an id of any version looks like, damaged or not."""

_PREFIX = "s1"
_RAW_DEFLATE = -15
_MAX_FIELD_BYTES = 64 << 20


class SampledItem(NamedTuple):
    """One item of a sample, as its job counted it.

    Attributes:
        serial: 16 hexadecimal digits that tell the item from all others, in any run.
        time: Its event time in microseconds, or None in a job without windows.
        key: Its key.
        dist: The probability of each value, by the value's text.
        checked: Whether the job knew its truth, or None if the job read no truth at all.
        only: The only true values that count, where its job takes any other for absence.
        processing: The `processing_of` its job.

    >>> item = SampledItem("00000000000000ff", 0, "007", {"car": 0.25}, None, None, None)
    >>> SampledItem.from_id(item.to_id()) == item
    True
    """

    serial: str
    time: int | None
    key: str | None
    dist: dict[str, float]
    checked: bool | None
    only: list[str] | None
    processing: str | None

    def to_id(self) -> str:
        fields = json.dumps(self[1:], separators=(",", ":")).encode()
        body = bytes.fromhex(self.serial) + zlib.compress(fields, 9, _RAW_DEFLATE)
        return _PREFIX + base64.b32encode(body + _checksum(body)).decode().rstrip("=").lower()

    @staticmethod
    def from_id(text: str) -> SampledItem:
        """Raises a `ValueError` that says what is wrong with the id."""
        if not ID.fullmatch(text):
            raise ValueError("the id is not one that --sample wrote")
        if not text.lower().startswith(_PREFIX):
            raise ValueError("the id is of a later release; upgrade probstream")
        digits = text[len(_PREFIX) :].upper()
        try:
            data = base64.b32decode(digits + "=" * (-len(digits) % 8))
            if _checksum(data[:-4]) == data[-4:]:
                fields = zlib.decompressobj(_RAW_DEFLATE).decompress(data[8:-4], _MAX_FIELD_BYTES)
                return SampledItem(data[:8].hex(), *json.loads(fields))
        except (ValueError, TypeError, zlib.error):
            pass
        raise ValueError("the id was changed or cut short; copy it again from the sample")


def serial_part(id: str) -> str:
    """The start of an id, which only the serial number decides.

    A replay may give the rest other digits, as when it pools sightings in another order.
    """
    return id[: len(_PREFIX) + 12].lower()


def processing_of(settings: JobSettings) -> str | None:
    """A digest of the calibration and the pooling that made a job's items, if it has either."""
    calibration = parse(settings.calibration).digest if settings.calibration else ""
    applied = calibration + settings.pooling
    return _checksum(applied.encode()).hex() if applied else None


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)
