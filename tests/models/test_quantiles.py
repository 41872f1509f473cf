import numpy as np
import pytest
from made_up_evaluation import ratings
from numpy.testing import assert_allclose

import mwptd_jax as mw

TABLE = ratings()
# One group is on another scale, as a slow model's latency is.
TABLE["wait"] = TABLE.z * np.where(TABLE.group == "b", 1e4, 1)
MODEL = mw.quantile("wait", 0.9, by="group")


def test_each_group_has_numpys_quantile_and_the_interval_that_it_has_alone():
    fit, groups = mw.fit(MODEL, TABLE), TABLE.groupby("group").wait
    assert list(fit.params.index) == ["a", "b", "c"]
    assert fit.model == "quantile('wait', 0.9, by='group')"
    assert_allclose(fit.params, groups.agg(np.quantile, 0.9, method="inverted_cdf"), 1e-14)
    alone = mw.fit(mw.quantile("wait", 0.9), TABLE[TABLE.group == "c"])
    assert_allclose(fit.bse["c"], alone.bse, 1e-6)
    assert_allclose(fit.conf_int().loc["c"], alone.conf_int().iloc[0], 1e-3)
    assert np.count_nonzero(fit.cov_params()) == 3


def test_only_a_small_groups_tail_is_warned_of():
    small = TABLE.assign(group=np.where(TABLE.index < 30, "c", TABLE.group.replace("c", "a")))
    with pytest.warns(mw.MwptdWarning, match="interval of c is unreliable.*far in the tail"):
        assert len(mw.fit(MODEL, small).warnings) == 1


def test_a_group_without_labels_is_named():
    with pytest.raises(mw.FitError, match="'c'"):
        mw.fit(MODEL, TABLE.assign(wait=TABLE.wait.where(TABLE.group != "c")))
    with pytest.raises(mw.InputError, match="grouped by itself"):
        mw.quantile("wait", by="wait")
