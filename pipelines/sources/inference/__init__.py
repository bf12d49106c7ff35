"""Inference from the beginning of a file: its format, its notation, and flags to suggest.

`text_format` finds the encoding and hands over to `csv_format` or `json_format`. Then
`notation` decides how numbers and times are written. Each is decided once for a file.

If the user's flags do not fit the columns, `candidates` derives other flags from a sample
(`field_samples`), with `column_names`, `labels` and `evidence`, and `offers` tries them.
"""
