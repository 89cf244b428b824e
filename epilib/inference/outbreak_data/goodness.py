"""Observed against expected counts of outcomes, and Pearson's test."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import stats

# One table for each group of like outbreaks; a key holds the group's (name, value) pairs.
Tables = dict[tuple, pd.DataFrame]

_LEAST_EXPECTED = 5


def tabulate(seen: Counter, expected: pd.Series) -> pd.DataFrame:
    """Put the counts seen beside those expected."""
    return pd.DataFrame(
        {"observed": [seen[outcome] for outcome in expected.index], "expected": expected}
    )


def combined(tables: Tables) -> pd.DataFrame:
    """Stack the groups' tables, labelled by whatever differs between the groups."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    labels = pd.DataFrame([dict(key) for key in tables], dtype=object)
    labels = labels.loc[:, labels.nunique() > 1]
    keys = list(labels.itertuples(index=False, name=None))
    return pd.concat(list(tables.values()), keys=keys, names=list(labels.columns))


def _pooled(table: pd.DataFrame) -> np.ndarray:
    """Merge the rarest outcomes into one, until every expected count is large enough."""
    cells = table[table.sum(axis=1) > 0].sort_values("expected", kind="stable").to_numpy(float)
    expected = cells[:, 1]
    merged = max(
        (expected < _LEAST_EXPECTED).sum(), (expected.cumsum() < _LEAST_EXPECTED).sum() + 1
    )
    return np.vstack([cells[:merged].sum(axis=0), cells[merged:]])


def pearson(tables: Tables, parameters: int) -> pd.Series:
    """Return Pearson's statistic, its degrees of freedom and the p-value."""
    observed, expected = np.concatenate([_pooled(table) for table in tables.values()]).T
    freedom = len(observed) - len(tables) - parameters
    if freedom < 1:
        raise ValueError(
            "there are too few outbreaks, or outcomes, for a goodness-of-fit test: no degree of "
            f"freedom is left once expected counts below {_LEAST_EXPECTED} are pooled"
        )
    statistic = ((observed - expected) ** 2 / expected).sum()
    p_value = stats.chi2.sf(statistic, freedom)
    return pd.Series({"chi_squared": statistic, "degrees_of_freedom": freedom, "p_value": p_value})
