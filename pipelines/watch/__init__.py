"""`probstream watch`: judging rules against a store, and telling receivers of their episodes.

`rules` parses a rule, `figures` reads its figure at each position of a `schedule`, and `replay`
turns those judgements into episodes and events. `silence` does the same for `--silent-after`.
`watcher` saves both in one transaction, and `delivery` sends the events on to the `receivers`.
"""
