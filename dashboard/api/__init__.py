"""The dashboard's JSON API, and the caches that keep it quick.

A request is parsed by `params`, given a range and a step by `cost_model`, merged through
`merge_cache`, and turned into JSON by `figures` and `endpoints`.
"""
