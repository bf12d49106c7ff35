"""The description of a job: its options, declared once, converted and checked.

The command line, a job file, `summarize` and the Beam sources all build a `Job` from these
options. `--help` reads this package, so its modules import numpy and Arrow only inside functions.
"""
