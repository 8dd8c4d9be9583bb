"""The report of a comparison: one page that needs no other file."""

from collections.abc import Sequence
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gapless import wording
from gapless.app.comparison.replicates import metric_heading
from gapless.app.comparison.statistics import mean_curve, separations
from gapless.app.report.pictures import data_address
from gapless.tracking.plots import CURVES
from gapless.tracking.styling import plain
from gapless.version import VERSION

_COLOURS = ("#555555", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_PANELS_ACROSS, _MOST_HEADLINES, _SIGNIFICANT = 4, 4, 0.05


def render_page(
    plates: pd.DataFrame,
    groups: pd.DataFrame,
    curves: pd.DataFrame,
    order: list[str],
    warnings: Sequence[str],
) -> str:
    metrics = list(separations(plates, list(groups["metric"].unique())).index)
    rows = groups.set_index("metric").loc[metrics].reset_index()
    rows["control"] = rows.groupby("metric")["mean"].transform(lambda means: means.iloc[0])
    # Groups whose plates all agree have no p, and yet may differ as plainly as can be.
    enough = rows.groupby("metric")["plates"].transform("first").clip(upper=rows["plates"]) > 1
    plain_to_see = enough & rows["p"].isna() & (rows["difference"].abs() > 0)
    without_spread = rows[plain_to_see].to_dict("records")
    rows["differs"] = rows["p_holm"] < _SIGNIFICANT
    standing_out = rows.groupby("metric")["differs"].transform("any")
    rows = pd.concat([rows[standing_out], rows[~standing_out]])
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    environment.filters |= {"heading": metric_heading, "shown": _shown, "number": wording.number}
    return environment.get_template("comparison.html").render(
        version=VERSION,
        order=order,
        sizes=plates["group"].value_counts(),
        plates=plates.to_dict("records"),
        rows=rows.to_dict("records"),
        headlines=rows[rows["differs"]].head(_MOST_HEADLINES).to_dict("records"),
        without_spread=without_spread,
        tested=rows["p"].notna().any(),
        warnings=warnings,
        responses=[
            data_address(_plot_curves(own, event, order)) for event, own in curves.groupby("event")
        ],
        metrics=data_address(_plot_metrics(plates, rows, order)) if metrics else None,
    )


def _scale(metric: str) -> int:
    return 100 if metric.endswith("_share") else 1


def _shown(value: float, metric: str) -> str:
    return wording.number(value * _scale(metric), 3)


def _colour(place: int) -> str:
    return _COLOURS[place % len(_COLOURS)]


def _plot_metrics(plates: pd.DataFrame, rows: pd.DataFrame, order: list[str]) -> Figure:
    """A panel for each metric, with a dot for each plate and a bar at each group's mean."""
    metrics = rows.groupby("metric", sort=False)
    down = -(-len(metrics) // _PANELS_ACROSS)
    figure = Figure(figsize=(11, 2.5 * down), layout="constrained")
    slanted = len(order) * max(map(len, order)) > 28
    for panel, (metric, own) in enumerate(metrics, 1):
        axes = figure.add_subplot(down, _PANELS_ACROSS, panel)
        for place, group in enumerate(order):
            values = _scale(metric) * plates.loc[plates["group"] == group, metric]
            spread = np.linspace(-0.2, 0.2, len(values) + 2)[1:-1]
            axes.plot(place + spread, values, "o", color=_colour(place), alpha=0.8, clip_on=False)
            axes.plot([place - 0.3, place + 0.3], [values.mean()] * 2, color=_colour(place), lw=2)
        axes.set_xticks(range(len(order)), map(plain, order), rotation=30 * slanted)
        axes.set(
            xlim=(-0.6, len(order) - 0.4), facecolor="#fff5e1" if own["differs"].any() else "w"
        )
        axes.update_datalim([(0, 0)])
        axes.autoscale(axis="y")
        axes.set_title(plain(metric_heading(metric)), fontsize=10)
    return figure


def _plot_curves(curves: pd.DataFrame, event: str, order: list[str]) -> Figure:
    """A thin line for each plate, and a thick one for each group's mean."""
    names = [name for name in CURVES if curves[name].notna().any()] or ["speed_um_s"]
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    panels = figure.subplots(1, len(names), squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        for place, group in enumerate(order):
            own = curves[curves["group"] == group]
            for _, plate in own.groupby("plate"):
                axes.plot(plate["t_s"], plate[name], color=_colour(place), lw=0.7, alpha=0.5)
            mean = mean_curve(own, name)
            axes.plot(mean.index, mean, color=_colour(place), lw=2.5, label=plain(group))
        axes.axvline(0, color="black", lw=0.9, ls="--")
        axes.set(xlabel=f"time from {plain(event)} (s)", ylabel=CURVES[name], ylim=(0, None))
    panels[0].legend(frameon=False)
    return figure
