"""Files to tables."""

import os

import numpy as np
import pandas as pd


def read_numbers(source: str | os.PathLike) -> np.ndarray:
    return pd.read_csv(source, sep=None, engine="python", encoding="utf-8-sig").to_numpy(float)
