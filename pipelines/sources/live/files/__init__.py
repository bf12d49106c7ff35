"""Following files and pipes as they grow.

`tailer` reads records through the `cursor` of each log in a `folder`. When files are rotated,
`matching` finds which file now holds which log, by the evidence that `rotation` defines.
"""
