"""Inference from the beginning of a file: its format, its notation, and flags to suggest.

`text_form` finds the encoding and hands over to `csv_form` or `json_form`. Then
`notation` decides how numbers and times are written. Each is decided once for a file.

If the user's flags do not fit the columns, `candidates` derives other flags from a sample
(`leaves`), with `column_names`, `labels` and `evidence`, and `offers` tries them.
"""
