"""Many summaries as one table of columns: the unit of update, merge, bytes and estimate.

`table.py` has the table, which is made of the blocks of `block.py` as a `plan.py` lays them out.
`aggregate.py` has the interface that an aggregate implements, and `columns.py` its results.
"""
