"""The pictures in docs/paper.md.

python benchmarks/figures.py study-results backtest-results
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

COLOURS = {"chain_ladder": "#0072b2", "glm": "#d55e00", "gbm": "#009e73"}
QUANTITIES = {"open_claims": "open claims", "payments": "payments", "rbns": "amount"}
PICTURES = Path(__file__).parents[1] / "docs" / "pictures"


def box_plots(study: pd.DataFrame) -> Figure:
    figure = Figure((10, 6), layout="constrained")
    for axes, (scenario, rows) in zip(figure.subplots(2, 2).flat, study.groupby("scenario"), strict=True):
        for place, (model, colour) in enumerate(COLOURS.items()):
            errors = [
                rows[(rows["model"] == model) & (rows["quantity"] == name)]["percentage_error"] for name in QUANTITIES
            ]
            positions = [4 * group + place for group in range(len(QUANTITIES))]
            style = {
                "boxprops": {"facecolor": colour},
                "medianprops": {"color": "black"},
                "flierprops": {"markersize": 3},
            }
            axes.boxplot(errors, positions=positions, widths=0.8, patch_artist=True, label=model, **style)
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set(
            title=scenario.replace("_", " "), ylabel="error (%)", xticks=[1, 5, 9], xticklabels=QUANTITIES.values()
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def over_dates(scores: pd.DataFrame, date: str, label: str, style: str) -> Figure:
    figure = Figure((10, 3.2), layout="constrained")
    axes = figure.subplots()
    for model, colour in COLOURS.items():
        rows = scores[scores["model"] == model]
        axes.plot(pd.to_datetime(rows[date]), rows["percentage_error"], style, color=colour, label=model)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xlabel=date.replace("_", " "), ylabel=label)
    axes.legend()
    return figure


def main(study_folder: str, backtest_folder: str) -> None:
    study, backtest = pd.read_parquet(f"{study_folder}/study"), pd.read_parquet(f"{backtest_folder}/backtest")
    event = study.query("scenario == 'extreme_event' and quantity == 'payments'")
    figures = {
        "study": box_plots(study),
        "event": over_dates(event, "event_start", "error in payments (%)", "."),
        "backtest": over_dates(backtest.query("quantity == 'rbns'"), "evaluation_date", "error in amount (%)", "-"),
    }
    PICTURES.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(PICTURES / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
