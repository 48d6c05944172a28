"""Chicago's mosquito pools."""

import pandas as pd

import poolreg as pr
from benchmarks.runner import shared


def chicago():
    frame = shared("data/chicago_west_nile.csv")
    if frame is None:
        return None
    date = pd.to_datetime(frame.Date)
    frame = frame.assign(day=date.dt.day_of_year, week=date.dt.day_of_year / 7, year=date.dt.year)
    return pr.PooledData.from_pools(frame, size="NumMosquitos", result="WnvPresent")
