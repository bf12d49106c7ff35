"""A sample of a job's items on its way to be labelled, and back.

`sampler` draws the items, `ids` packs each into an id, and `sample_file` writes them for someone to
fill in. `labelled_file` reads that file back, and `labels` works out what each truth means.
"""
