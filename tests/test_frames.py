"""Joining and taking text columns, against pandas' own."""

import numpy as np
import pandas as pd
import pytest
from pandas.api.types import union_categoricals

from hirem_spark.frames import concat, group_codes, take, with_columns

WORDS = np.array(["007", "7", "a", "B", "é", "z", "損害"], object)


def text(rng, rows):
    """Some of its levels are unused, and they are in no order."""
    levels = pd.Index(rng.permutation(WORDS), dtype=object)
    return pd.Categorical.from_codes(rng.integers(-1, rng.integers(1, 7), rows), levels[: rng.integers(6, 8)])


@pytest.mark.parametrize("seed", range(10))
def test_text_is_stacked_and_taken_as_pandas_does(seed):
    rng = np.random.default_rng(seed)
    pieces = [text(rng, rows) for rows in (9, 0, 4)]
    stacked = concat([pd.DataFrame({"text": piece}) for piece in pieces])
    expected = union_categoricals(pieces, sort_categories=True)
    pd.testing.assert_extension_array_equal(stacked["text"].array, expected)
    again = concat([stacked[:5], stacked[5:]])
    pd.testing.assert_extension_array_equal(again["text"].array, expected)
    rows = rng.integers(len(stacked), size=seed)
    pd.testing.assert_extension_array_equal(
        take(stacked, rows)["text"].array, expected[rows].remove_unused_categories()
    )


@pytest.mark.parametrize("values", [2, 1000])
def test_rows_of_many_columns_are_numbered_in_sorted_order(values):
    rows = np.random.default_rng(0).integers(values, size=(300, 70)).astype(float)
    alike_until_the_end = rows[:50] + np.eye(70)[-1]
    for table in (rows, np.vstack([rows, rows[:50], alike_until_the_end])):
        group, member = group_codes(list(table.T), len(table))
        distinct, expected = np.unique(table, axis=0, return_inverse=True)
        assert np.array_equal(group, expected.ravel()) and np.array_equal(table[member], distinct)


def test_a_frame_is_not_changed_by_the_columns_that_are_added_to_it():
    frame = pd.DataFrame({"paid": [1.0, 2.0]})
    wider = with_columns(frame, paid=np.zeros(2), dev=np.ones(2))
    assert frame.to_dict("list") == {"paid": [1, 2]} and wider.to_dict("list") == {"paid": [0, 0], "dev": [1, 1]}
