"""SmartNoise SQL: Adult's histogram by age, with the column in memory."""

import sys

import pandas as pd
import snsql
from answering import answer_each_line

adults = pd.read_csv(sys.argv[1], header=None, usecols=[0], names=["age"])
table = {"row_privacy": True, "censor_dims": False, "age": {"type": "int"}}
reader = snsql.from_df(
    adults, privacy=snsql.Privacy(epsilon=0.02), metadata={"": {"": {"adult": table}}}
)

answer_each_line(lambda: reader.execute("SELECT age, COUNT(*) AS n FROM adult GROUP BY age")[1:])
