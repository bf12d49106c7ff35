"""Limits on input. Past one, a record is rejected or a file refused before it fills memory."""

MAX_RECORD_BYTES = 16 << 20
MAX_RECORD_LINES = 10_000
"""The most lines in one CSV record. Beyond that, a quote is taken to have been left open."""
MAX_DEPTH = 500
"""The most levels of nested lists and objects in a record."""
MAX_ELEMENTS = 500_000
"""The most elements at `--records` in one record. Each costs as much as a record does."""
MAX_SHARED_BYTES = 1000
"""The longest field that a list's elements may take from an object around them. Each copies it."""
MAX_WORKBOOK_BYTES = 1 << 30
"""The largest workbook, once unzipped. A sheet is read into memory whole."""
MAX_SHEET_CELLS = 50_000_000
MAX_LOADED_BYTES = 256 << 20
"""The most that is decoded in one piece: an Avro block, a Parquet row, or a pandas JSON table."""

TOO_LONG = f"the record is longer than the limit of {MAX_RECORD_BYTES >> 20} MiB"
TOO_LONG_TO_SHARE = (
    f"a field of an object around the record is longer than the limit of {MAX_SHARED_BYTES:,} bytes"
)
TOO_MANY_ELEMENTS = f"the record's list (--records) is over the limit of {MAX_ELEMENTS:,} elements"
TOO_DEEP = f"the record is nested deeper than the limit of {MAX_DEPTH} levels"
