"""Batches of uncertain items, from the caller's input to validated columns.

`converters.py` flattens the input, `canonical.py` reads its values into the types of `values.py`,
`validation.py` checks its probabilities, and `batch.py` holds the result as `Items`.
"""
