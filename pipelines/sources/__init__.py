"""Reads input into `Events`, for finite and live jobs alike.

    bytes           ─ `formats` parses them into a ─▶ RecordTable
    RecordTable     ─ `ColumnMapper` reads its cells ─▶ ParsedRecords
    ParsedRecords   ─ `ItemBuilder` validates them ─▶ ReadResult (events, rejects and counts)

On the way `derived` adds the columns of `--derive` and `--truth-from` to a table.

`inference` infers a file's `FileFormat` once, from its first bytes. After that every rule looks at
one record alone, so no result depends on where the input is cut into batches. There are three entry
points: `finite` for files that end, `stream` for those that grow, and `messages` for Kafka.
"""
