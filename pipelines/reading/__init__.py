"""From bytes to `Events`, for finite and live input alike.

    bytes ─ formats ─▶ Table ─ items.from_columns ─▶ Rows ─ items.from_rows ─▶ Batch

`guessing` decides a file's `Form` once, from its beginning. After that every rule looks at one
record alone, so no result depends on where input is cut. There are three ways in: `finite` for
files that end, `stream` for those that grow, and `messages`.
"""
