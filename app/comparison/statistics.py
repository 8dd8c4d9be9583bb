"""Each group against the control, with one value from each plate."""

from collections.abc import Container

import numpy as np
import pandas as pd
from scipy import stats

_COLUMNS = [
    "metric", "group", "plates", "mean", "sd", "difference", "difference_low", "difference_high",
    "p",
]  # fmt: skip


def compare_groups(
    plates: pd.DataFrame, metrics: list[str], order: list[str], untested: Container[str] = ()
) -> pd.DataFrame:
    """A row for each metric and group. The first group of `order` is the control."""
    rows = []
    for metric in metrics:
        values = [plates.loc[plates["group"] == group, metric].dropna() for group in order]
        for group, own in zip(order, values, strict=True):
            tested = own is not values[0] and metric not in untested
            test = _welch(own, values[0]) if tested else (np.nan,) * 4
            rows.append((metric, group, len(own), own.mean(), own.std(), *test))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    rising = table["p"].dropna().sort_values()
    table["p_holm"] = (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1)
    return table


def _welch(own: pd.Series, control: pd.Series) -> tuple[float, ...]:
    """The difference of the means, its 95% interval, and its p. Plates all alike allow no test."""
    difference, sizes = own.mean() - control.mean(), np.array([len(own), len(control)])
    variances = np.array([own.var(), control.var()]) / np.maximum(sizes, 1)
    rounding = 1e-9 * max(abs(own.mean()), abs(control.mean()))
    if sizes.min() < 2 or variances.sum() <= rounding**2:
        return difference, np.nan, np.nan, np.nan
    # SciPy's own test warns of a group without spread, as when no animal on any plate responds.
    error = np.sqrt(variances.sum())
    student = stats.t(error**4 / (variances**2 / (sizes - 1)).sum())
    reach = student.isf(0.025) * error
    return (
        difference,
        difference - reach,
        difference + reach,
        2 * student.sf(abs(difference) / error),
    )


def mean_curve(curves: pd.DataFrame, name: str) -> pd.Series:
    """The mean over plates against `t_s`, only at the times at which each has a value."""
    times_s, plates = np.unique(curves["t_s"].round(6)), []
    for _, own in curves.dropna(subset=name).groupby("plate"):
        curve = own.groupby("t_s")[name].mean()  # whose bins are wider on a slowly filmed plate
        own_s = curve.index.to_numpy()
        reach_s = (np.diff(own_s).min() / 2 if len(own_s) > 1 else 0) + 1e-5
        covered = np.abs(times_s[:, None] - own_s).min(axis=1) <= reach_s
        plates.append(np.where(covered, np.interp(times_s, own_s, curve), np.nan))
    return pd.Series(np.mean(plates, axis=0) if plates else np.nan, times_s, float)


def separations(plates: pd.DataFrame, metrics: list[str]) -> pd.Series:
    """The share of each metric's variance over plates that lies between groups, largest first."""
    values = plates[metrics]
    between = values.groupby(plates["group"]).transform("mean").where(values.notna()).var()
    return (between / values.var()).fillna(0).round(9).sort_values(ascending=False, kind="stable")
