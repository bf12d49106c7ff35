"""Parsers for each file format. Each turns bytes into tables of the columns that a job uses."""
