"""The story with the reference's shocks integrated out. Where the reference is steady, they and
their scale make a funnel that NUTS crosses slowly."""

from collections.abc import Mapping

from ...inference.families.inputs import group_sums
from ...inference.posteriors.chosen_priors import coords_of, standard_parameters
from ...inference.posteriors.priors import Prior
from ...inference.running import imports
from .twin import SIDES, Twin


def collapsed_model(twin: Twin, priors: Mapping[str, Prior]) -> imports.Model:
    """The reference is a variety whose residuals are zero, and all in a cell share a level."""
    pt = imports.tensor()
    pm = imports.pymc()
    rows = twin.rows
    with pm.Model(coords=coords_of(twin.layout)) as model:
        value = twin.with_latent(standard_parameters(priors, {}))
        slope, inverse = twin.slopes(value, pt)
        inverse = inverse[rows.category]
        share = pm.Data("share_change", rows.share)
        price = pm.Data("price_change", rows.price)
        residuals = share + slope[rows.variety] * price, price - inverse[rows.variety] * share
        for side, residual in zip(SIDES, residuals, strict=True):
            log_sd = value[f"{side}_scale"][rows.variety]
            precision = pt.exp(-2 * log_sd)
            total = group_sums(precision, twin.cell)
            gap = residual - (group_sums(precision * residual, twin.cell) / total)[twin.cell]
            pm.Potential(side, -log_sd.sum() - (pt.log(total).sum() + precision @ gap**2) / 2)
        pm.Potential("jacobian", twin.equations @ pt.log1p(inverse * slope))
    return model
