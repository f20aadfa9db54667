"""The pictures in docs/methods/simulation-study.md, from the folders of a study and a backtest."""

import sys
from pathlib import Path

import pandas as pd

from hirem_spark.reports import charts

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
# The model that the paper sets the others beside.
BENCHMARK = "chain_ladder"


def main(study_folder: str, backtest_folder: str) -> None:
    """Draw the pictures from the output folders of the paper's study and backtest."""
    study = pd.read_parquet(f"{study_folder}/study")
    backtest = pd.read_parquet(f"{backtest_folder}/backtest")
    event = study.query("scenario == 'extreme_event' and quantity == 'payments'")
    figures = {
        "study": charts.box_plots(study, ["open_claims", "payments", "rbns"], BENCHMARK),
        "event": charts.errors_by_event(event, BENCHMARK),
        "backtest": charts.errors_over_dates(backtest.query("quantity == 'rbns'"), BENCHMARK),
    }
    PICTURES.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(PICTURES / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
