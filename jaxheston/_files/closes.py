"""Correlations from a table of closes."""

import datetime
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxheston._descriptions.validation import check_count
from jaxheston._files.tables.dates import DateReader, date_option
from jaxheston._files.trades.fixings import FixingSource, read_fixings
from jaxheston._models.correlations import nearest_valid

_FEWEST_RETURNS = 20


def estimate_correlation(
    closes: FixingSource,
    names: Sequence[str] | None = None,
    *,
    days: int = 1,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """The correlations of log-returns, as a valid, labelled matrix that `Joint` takes.

    Each pair uses the days on which both have a close. If that leaves an invalid matrix, the nearest valid one is
    returned.

    Args:
        closes: a long or a wide table, as for `fixings`.
        names: the underlyings. By default all of the table's.
        days: each return spans so many closes, and they overlap. Markets that close at different hours need 3 to 5.
        start: the first day to use.
        end: the last.
        columns: it maps "close", "close_date" and "close_underlying" to headers of any name.
    """
    check_count("days", days, 1, 260)
    fixings = read_fixings(closes, columns)
    names = [own.names[-1] for own in fixings.series if own.names] if names is None else list(names)
    if len(names) < 2:
        raise ValueError(f"A correlation needs the closes of two named underlyings, and {fixings.source} has fewer.")
    first, last = (date_option(label, day, DateReader()) for label, day in (("start", start), ("end", end)))
    logs = [pd.Series(np.log(own.spots), own.days)[first:last] for own in map(fixings.named, names)]
    matrix = np.eye(len(names))
    for i, j in itertools.combinations(range(len(names)), 2):
        returns = pd.concat([logs[i], logs[j]], axis=1, join="inner").diff(days).dropna().to_numpy()
        if len(returns) < _FEWEST_RETURNS or not returns.std(axis=0).all():
            raise ValueError(
                f"{names[i]} and {names[j]} need {_FEWEST_RETURNS} returns on common days, and closes that move. "
                f"They have {len(returns)}."
            )
        matrix[i, j] = matrix[j, i] = np.corrcoef(returns.T)[0, 1]
    return pd.DataFrame(nearest_valid(matrix), names, names)
