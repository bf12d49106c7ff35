"""What no real input reaches. Past these, a record or file is refused before it fills memory."""

MAX_RECORD_BYTES = 16 << 20
MAX_RECORD_LINES = 10_000
"""Of a CSV record. Beyond it, a quote is taken to have been left open."""
MAX_DEPTH = 500
MAX_ELEMENTS = 500_000
"""Of the lists at `--records` in one record. Each element costs as much as a record does."""
MAX_SHARED_BYTES = 1000
"""Of a field that the elements of a list take from an object around them: each gets a copy."""
MAX_WORKBOOK_BYTES = 1 << 30
"""Unzipped. A sheet is read into memory whole."""
MAX_SHEET_CELLS = 50_000_000
MAX_LOADED_BYTES = 256 << 20
"""Of what is parsed in one piece: a block of Avro, or a table in one of pandas' JSON orients."""

TOO_LONG = f"the record is longer than the limit of {MAX_RECORD_BYTES >> 20} MiB"
TOO_LONG_TO_SHARE = (
    f"a field of an object around the record is longer than the limit of {MAX_SHARED_BYTES:,} bytes"
)
TOO_MANY_ELEMENTS = f"the record's list (--records) is over the limit of {MAX_ELEMENTS:,} elements"
TOO_DEEP = f"the record is nested deeper than the limit of {MAX_DEPTH} levels"
