"""Other units, to be read with the columns of a fit that had survey weights."""

import numpy as np
import xarray as xr

from ...data.formulas.design import Design


def with_equal_weights(data: xr.Dataset, design: Design, column: str | None) -> xr.Dataset:
    """Predictions are wanted for every unit, whether it has a weight in ``column`` or not."""
    read = {use.column for side in (design.outcome, design.regressors) for use in side.uses}
    if column is None or column in read:
        return data
    return data.assign({column: ("obs", np.ones(data.sizes["obs"]))})
