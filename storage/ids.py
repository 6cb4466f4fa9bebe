"""Looks ids up among very many. pandas' own `isin` turns each of them into an Arrow scalar, one by one."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def among(values: Collection[str], ids: Collection[str]) -> NDArray[np.bool_]:
    return pd.Index(values, dtype=object).isin(pd.Index(ids, dtype=object))
