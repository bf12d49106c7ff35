"""Inference from the beginning of a file: its format, its notation, and flags to suggest.

`text_form` finds the encoding and hands over to `csv_form` or `json_form`; `notation` then decides
how numbers and times are written. Each is decided once for a file.

If the user's flags do not fit the columns, `candidates` derives candidate flags from a sample
(`leaves`), with the help of `column_names`, `labels` and `evidence`, and `offers` tries them.
"""
