"""A frame keeps its cells, index and attributes at any size, and a class with `to_arrow` its type."""

import pandas as pd
import pyarrow as pa
from backends import pool


class Episodes:
    def __init__(self, frame):
        self.frame = frame

    def to_arrow(self):
        return pa.table({"count": [len(self.frame)]})


def collect(rows):
    columns = {
        0: [1.5] * rows,
        "path": [(1, 2)] * rows,
        "seed": pd.array([2**60 + 1, None] * (rows // 2), object),
    }
    frame = pd.DataFrame(columns).set_index(pd.date_range("2020", periods=rows, freq="min", tz="UTC"))
    frame.attrs["shape"] = (1, 2)
    return frame


def wrap(frame):
    return Episodes(frame)


with pool(1) as workers:
    for rows in (2, 40_000):
        frame = workers.submit(collect, rows).result()
        frame.iat[0, 0] = 9
        print(frame.head(2).to_dict("list"), frame.index.freq, frame.attrs)
        print(type(workers.submit(wrap, frame).result()))
