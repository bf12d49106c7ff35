"""Roll-ups are built with one connection at a time."""

from concurrent.futures import ThreadPoolExecutor

from support.results import result, sql, write


def test_rollups_are_built_behind_a_pool_of_one_connection(pgbouncer):
    def job(key):
        write(pgbouncer, [result(key, 60 * minute) for minute in range(20)])

    pool = ThreadPoolExecutor(2)
    try:
        list(pool.map(job, "ab", timeout=60))
    finally:
        pool.shutdown(wait=False)  # A writer that has stalled ends with the pooler.
    built = "SELECT key, items FROM probstream_rollups WHERE length_us = 600000000 ORDER BY key"
    assert sql(pgbouncer, built) == [("a", 10), ("a", 10), ("b", 10), ("b", 10)]
