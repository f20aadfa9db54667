from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import LOCAL, ledger

import hirem_spark as hs
from hirem_spark.config.loading import load_config


@pytest.mark.parametrize("book", ["lossrx", "gabrielli_wuthrich", "splice", "synthetic", "hirem_example"])
def test_init_writes_a_configuration_that_runs(shared, book):
    written = hs.init(*sorted((shared / "data" / book).iterdir()))
    ours, theirs = (
        hs.records(
            load_config(
                path, ["engine=local", "tracking.enabled=false"] + ["evaluation_date=2017-12-31"] * (book == "lossrx")
            )
        )["triangles"]
        for path in (written, shared / "acceptance" / f"{book}.yaml")
    )
    pd.testing.assert_frame_equal(ours.query("measure == 'paid'"), theirs.query("measure == 'paid'"))


def test_init_leaves_out_what_would_leak():
    book = ledger(1000)
    claims = book["claims"].drop(columns="extreme_event")
    is_open = claims["settlement_date"] > "2020-12-31"
    claims = claims.assign(
        settlement_date=claims["settlement_date"].mask(is_open),
        total_paid=claims.index,
        desk=np.where(is_open, "live", "archive"),
    )
    claims.rename(columns={"claim_id": "Claim No", "report_date": "Date Notified"}).to_csv(
        "a: b.csv", index=False, sep=";"
    )
    book["payments"].to_csv("payments.csv", index=False)
    text = hs.init("a: b.csv", "payments.csv").read_text()
    assert 'covariates: ["type"]' in text and 'Left out "desk"' in text and 'Left out "total_paid"' in text
    assert len(hs.records(LOCAL | yaml.safe_load(Path("reserve.yaml").read_text()))["claim_states"]) > 700
    with pytest.raises(hs.InputError, match="already exists"):
        hs.init("a: b.csv", "payments.csv")
