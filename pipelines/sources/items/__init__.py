"""Turn a parsed table into items: filter its rows, read their alternatives, then validate them."""
