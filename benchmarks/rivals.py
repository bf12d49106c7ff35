"""The programs that the job is timed beside: `python rivals.py NAME FILE [OUTPUT]`."""

import sys

# It leaves out AVG, the spreads, and the pooling of a value that one item lists twice.
EXACT_SQL = """
WITH tuples AS (
    SELECT epoch_us(time) // 60000000 AS minute, unnest("values") AS v, unnest(probs) AS p
    FROM read_parquet($path)
), counts AS MATERIALIZED (
    SELECT minute, v, sum(p) AS f, sum(p * (1 - p)) AS noise, sum(ln(1 - p)) AS log_unseen
    FROM tuples GROUP BY ALL
), totals AS (
    SELECT minute, sum(f) AS count, sum(1 - exp(log_unseen)) AS distinct_count,
           sum(f * f + noise) AS repeat_rate, max_by(v, f, 10) AS top {sum}
    FROM counts GROUP BY minute
)
"""
WITH_MEDIAN = """
SELECT * FROM totals JOIN (
    SELECT minute, min(v) AS median
    FROM (SELECT minute, v, sum(f) OVER (PARTITION BY minute ORDER BY v) AS up_to FROM counts)
    JOIN totals USING (minute) WHERE up_to >= count / 2 GROUP BY minute
) USING (minute) ORDER BY minute
"""


# By key too. It leaves out AVG, quantiles and the spread of the totals.
KEYED_SQL = """
WITH counts AS (
    SELECT epoch_us(time) // 60000000 AS minute, key, v,
           sum(p) AS f, sum(p * (1 - p)) AS noise, sum(ln(1 - p)) AS log_unseen
    FROM (SELECT time, key, unnest({values}) AS v, unnest({probs})::DOUBLE AS p FROM '{path}')
    GROUP BY ALL
)
SELECT minute, key, sum(f) AS count, sum(1 - exp(log_unseen)) AS distinct_count,
       sum(f * f + noise) AS repeat_rate, max_by({{'value': v, 'count': f}}, f, 10) AS top {sum}
FROM counts GROUP BY minute, key ORDER BY minute, key
"""


def keyed_sql(path, output):
    import duckdb

    classes = [f"c{number}" for number in range(10)]
    lists = (classes, f"[{', '.join(classes)}]") if "wide" in path else ('"values"', "probs")
    total = ", sum(v * f) AS sum" if "numbers" in path else ""
    query = KEYED_SQL.format(values=lists[0], probs=lists[1], path=path, sum=total)
    form = "parquet" if output.endswith(".parquet") else "json"
    duckdb.connect(config={"threads": 1}).execute(f"COPY ({query}) TO '{output}' (FORMAT {form})")


def sql(path, numeric=True):
    import duckdb

    query = EXACT_SQL.format(sum=", sum(v * f) AS sum" if numeric else "")
    query += WITH_MEDIAN if numeric else "SELECT * FROM totals ORDER BY minute"
    rows = duckdb.connect(config={"threads": 1}).execute(query, {"path": str(path)})
    return [dict(zip([c[0] for c in rows.description], r, strict=True)) for r in rows.fetchall()]


def sql_on_labels(path):
    return sql(path, numeric=False)


def decode(path):
    """The least that any Beam job on this file must do."""
    import apache_beam  # noqa: F401
    import pyarrow.parquet as pq

    file = pq.ParquetFile(path, pre_buffer=False)
    return sum(len(batch) for batch in file.iter_batches(250_000, use_threads=False))


def parse(path):
    import pyarrow.json

    options = pyarrow.json.ReadOptions(use_threads=False, block_size=1 << 22)
    return sum(len(batch) for batch in pyarrow.json.open_json(path, options))


if __name__ == "__main__":
    print(globals()[sys.argv[1]](*sys.argv[2:]))
