from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import hicksian as hx


def test_counts_equal_a_loop_over_pairs(groceries):
    panel = groceries.isel(obs=slice(1500))
    found = hx.weak_axiom(panel)
    for unit, rows in panel.groupby("unit"):
        p = rows.price.values
        q = rows.share.values * rows.expenditure.values[:, None] / p
        expected = sum(
            p[s] @ q[t] <= p[s] @ q[s] * (1 + 1e-9)
            and p[t] @ q[s] <= p[t] @ q[t] * (1 + 1e-9)
            and not np.allclose(q[s], q[t])
            for s, t in combinations(range(len(p)), 2)
        )
        assert found.violations.sel(unit=unit) == expected
    assert 0.2 < found.share_violating == (found.violations > 0).mean()


def test_consumers_with_stable_preferences_never_violate_it(frame):
    relative = (frame.price_soda / frame.price_milk) ** -1.5 * frame.weight
    frame["share_soda"], frame["share_milk"] = relative / (1 + relative), 1 / (1 + relative)
    twice = pd.concat([frame, frame.assign(month=frame.month + 100)])
    found = hx.weak_axiom(hx.panel(twice, "household", "month"))
    assert found.violations.sum() == 0 < found.pairs.sum()
    with pytest.raises(hx.DataError, match="do not add up to one"):
        hx.weak_axiom(hx.panel(frame.assign(share_milk=0.01), "household", "month"))
