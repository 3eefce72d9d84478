"""OpenDP's Polars API: 100 bins of a Parquet file's trip_distance, with the column in memory."""

import sys

import opendp.prelude as dp
import polars as pl
from answering import answer_each_line

dp.enable_features("contrib")

trips = pl.read_parquet(sys.argv[1], columns=["trip_distance"]).lazy()
breaks = [tenths / 10 for tenths in range(1, 100)]
labels = [str(number) for number in range(100)]
keys = pl.DataFrame({"bin": labels}, schema={"bin": pl.Categorical})
context = dp.Context.compositor(
    data=trips,
    privacy_unit=dp.unit_of(contributions=1),
    privacy_loss=dp.loss_of(epsilon=1.0),
    split_evenly_over=1000,
)


def histogram():
    bins = pl.col("trip_distance").cut(breaks, labels=labels, left_closed=True).alias("bin")
    query = (
        context.query().with_columns(bins).group_by("bin").agg(dp.len(signed=True)).with_keys(keys)
    )
    return query.release().collect()


answer_each_line(histogram)
