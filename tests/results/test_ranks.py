from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import mwptd_jax as mw
from mwptd_jax.models.parameters import named_layout
from mwptd_jax.results.simultaneous import Looks


def estimates(values, covariance=None, **roles):
    count = len(values)
    covariance = np.eye(count) if covariance is None else covariance
    layout = named_layout(tuple(f"p{k}" for k in range(count)), **roles)
    return mw.Estimates(np.array(values, float), covariance, np.full(count, np.inf), layout)


@pytest.mark.parametrize("count", [2, 5, pytest.param(200, marks=pytest.mark.slow)])
def test_independent_estimates_part_at_tukeys_range(count):
    reach = stats.studentized_range.ppf(0.95, count, np.inf)
    near, far = (estimates([k * reach] + [0] * (count - 1)).ranks() for k in (0.98, 1.02))
    assert near.loc["p0"].tolist() == [1, 1, count] and far.loc["p0"].tolist() == [1, 1, 1]
    assert near.loc["p1"].tolist() == [2, 1, count] and far.loc["p1"].tolist() == [2, 2, count]


def test_noise_that_all_share_blurs_only_the_references_rank():
    ranks = estimates([1, 2, 3], 0.01 * np.eye(3) + 9, reference="zero").ranks()
    assert ranks.to_numpy().tolist() == [[3, 3, 4], [2, 2, 3], [1, 1, 2], [4, 1, 4]]
    assert list(ranks.index) == ["p0", "p1", "p2", "zero"]


def test_some_can_be_ranked_alone():
    ranks = estimates([9, 0, 20], reference="zero").ranks(parameters=["zero", "p0"])
    assert ranks["rank"].to_dict() == {"zero": 2, "p0": 1}


def test_plots_show_the_numbers():
    matplotlib.use("agg")
    some = estimates([1.0, 9.0], reference="zero", ancillary=("p1",))
    scores, ranks = some.plot_ranks().axes
    assert [label.get_text() for label in scores.get_yticklabels()] == ["p1", "p0", "zero"]
    assert [bar[:, 0].tolist() for bar in ranks.collections[0].get_segments()] == [
        [1, 1],
        [2, 3],
        [2, 3],
    ]
    (ratio,) = some.plot_ratios().axes[0].collections[0].get_segments()
    np.testing.assert_allclose(ratio[:, 0], np.exp(some.conf_int().loc["p0"]))
    np.testing.assert_allclose(some.plot().axes[0].lines[0].get_xdata(), [1, 9, 0])
    pyplot.close("all")


def test_sequential_ranks_part_at_pococks_boundary():
    looks = Looks((1.0, 2.0), (0.588, 1.0))  # spends 0.0294 at the first look, 0.05 in all
    reach = 2.178 * np.sqrt(2)  # Pocock (1977), for two looks
    near, far = (replace(estimates([k * reach, 0]), _looks=looks) for k in (0.98, 1.02))
    assert near.ranks().upper["p0"] == 1 and near.ranks(sequential=True).upper["p0"] == 2
    assert far.ranks(sequential=True).upper["p0"] == 1
    with pytest.raises(mw.InputError, match="this fit has none"):
        estimates([1, 0]).ranks(sequential=True)
