"""The errors of an estimate, on numbers few enough to work out here."""

import numpy as np
import pytest

from hirem_spark.estimates import Noise, Simulated
from hirem_spark.methods.triangle.mack import ChainLadder

NAN = np.nan


def sigma2(links):
    """Mack's estimate, from the (before, after) of one column."""
    before, after = np.array(links, float).T
    factor = after.sum() / before.sum()
    return before @ (after / before - factor) ** 2 / (len(links) - 1)


@pytest.mark.parametrize("scale", [1, 0.01])
def test_macks_rule_gives_the_last_sigma(scale):
    triangle = np.array([[100, 150, 165, 170], [110, 176, 190, NAN], [90, 130, NAN, NAN], [120, NAN, NAN, NAN]])
    first = sigma2([(100, 150), (110, 176), (90, 130)])
    second = sigma2([(150, 165), (176, 190)])
    expected = scale * np.array([first, second, second**2 / first])
    assert ChainLadder.fit(scale * triangle).sigma2 == pytest.approx(expected)


def test_pairs_of_paths_split_the_variance_and_an_odd_path_joins_no_pair():
    paths = np.array([1.0, 3, 10, 14, 7])
    variance = Simulated(np.array([7.0]), paths[None], Noise.PAIRED).variance
    process = (2**2 + 4**2) / 2 / 2
    assert (variance.process.item(), variance.parameter.item()) == pytest.approx((process, paths.var(ddof=1) - process))
