"""Event time for live input: how far it has come, and which records are too late.

`reader` polls the inputs and combines their watermarks. `generator` follows event time in one
partition or file, and `late_records` refuses the records that it has left behind.
"""
