"""The normal story on its collapsed likelihood, which has no funnel and few parameters."""

from collections.abc import Mapping

import numpy as np

from ...inference.posteriors.chosen_priors import coords_of, parameters
from ...inference.posteriors.priors import Normal, Prior
from ...inference.running import imports
from ...inference.running.imports import Tensor
from .moments import divide
from .twin import Twin


def collapsed_model(twin: Twin, priors: Mapping[str, Prior]) -> imports.Model:
    pm = imports.pymc()
    with pm.Model(coords=coords_of(twin.layout)) as model:
        if twin.first_stage is not None:
            _observe_with_instruments(twin, _with_first_stage(twin, priors))
            return model
        value = parameters(priors, twin.layout)
        collapsed = twin.collapsed
        informed = collapsed.informed
        if twin.scale == "common":
            model.add_coord("direction", length=int(informed.sum()))
            centre, sd = _projection_moments(twin, value)
            if collapsed.common is not None:
                shared = pm.Data("common_projections", collapsed.common.projection[informed])
                centre += shared @ value["common"]
            observed = collapsed.projection[informed]
            pm.Normal("projection", centre, sd, observed=observed, dims="direction")
        else:
            from .scale_per_term import log_likelihood

            mean = twin.sample_mean(value) + np.zeros(informed.shape)
            if twin.mundlak:
                mean += (collapsed.averages[:, 1:] * value["mundlak"]).sum(axis=1)
            if collapsed.common is not None:
                # To the projections, the common terms are a shift in each unit's slopes.
                as_slopes = collapsed.vectors * divide(1.0, np.sqrt(collapsed.information))[:, None]
                mean += (as_slopes @ collapsed.common.projection) @ value["common"]
            scales = value["slope_sd"], value["noise_sd"]
            pm.Potential("projection", log_likelihood(collapsed, mean, *scales))
        freedom = collapsed.residual_df.sum()
        if collapsed.common is not None:
            gram = pm.Data("common_residual_gram", collapsed.common.residual_gram)
            cross = pm.Data("common_residual_cross", collapsed.common.residual_cross)
            change = value["common"] @ (gram @ value["common"] - 2 * cross)
            squares = collapsed.residual_ss.sum() + change
            pm.Potential("residual_ss", _normal(squares, freedom, value["noise_sd"]))
        elif freedom:
            rate = 0.5 / value["noise_sd"] ** 2
            observed = collapsed.residual_ss.sum()
            pm.Gamma("residual_ss", alpha=freedom / 2, beta=rate, observed=observed)
    return model


def _projection_moments(twin: Twin, value: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and the sd of the outcome along each direction in which a unit's terms move."""
    pm = imports.pymc()
    collapsed = twin.collapsed
    informed = collapsed.informed
    directions = pm.Data("directions", collapsed.directions[informed])
    centre = directions @ twin.sample_mean(value)
    averages = collapsed.averages[np.nonzero(informed)[0], 1:]
    if twin.variation is not None:
        shifts = (pm.Data("averages", averages) * value["mundlak"]).sum(axis=1)
        centre += (shifts * directions).sum(axis=1)
    elif twin.mundlak:
        shifts = pm.Data("averages", averages[..., 0]) @ value["mundlak"]
        centre += (shifts * directions).sum(axis=1)
    information = pm.Data("information", collapsed.information[informed])
    return centre, pm.math.sqrt(value["noise_sd"] ** 2 + information * value["slope_sd"] ** 2)


def _with_first_stage(twin: Twin, priors: Mapping[str, Prior]) -> dict[str, Tensor]:
    """The first stage is sampled in standard errors from least squares. A chain that started
    near zero could stay there, in a false peak at which the errors are the term itself."""
    pm = imports.pymc()
    prior = priors["first_stage"]
    if not isinstance(prior, Normal):
        return parameters(priors, twin.layout)
    assert twin.first_stage is not None
    value = parameters({x: each for x, each in priors.items() if x != "first_stage"}, twin.layout)
    estimate, error = twin.first_stage.least_squares()
    start = pm.Data("first_stage_estimate", estimate)
    step = pm.Data("first_stage_error", error)
    dims = tuple(twin.layout["first_stage"])
    moved = start + step * pm.Flat("first_stage_score", dims=dims)
    value["first_stage"] = pm.Deterministic("first_stage", moved, dims=dims)
    pm.Potential("first_stage_prior", pm.logp(pm.Normal.dist(**prior.parameters()), moved).sum())
    return value


def _observe_with_instruments(twin: Twin, value: Mapping[str, Tensor]) -> None:
    """The errors and the outcome net of them are weighted sums of the columns, whose projections
    and sums of squares are therefore all that is needed."""
    pm = imports.pymc()
    collapsed = twin.collapsed
    stage = twin.first_stage
    assert stage is not None
    assert collapsed.columns is not None
    errors = stage.error_weights(value)
    within = pm.Data("within", twin.moments.counts.sum() * twin.moments.pooled_within)
    squares = (errors @ within * errors).sum(axis=1)
    pm.Potential("endogenous_terms", _normal(squares, collapsed.rows, value["first_stage_sd"]))

    net = stage.outcome_weights(value)
    centre, sd = _projection_moments(twin, value)
    projection = pm.Data("projections", collapsed.columns.projection[collapsed.informed]) @ net
    pm.Potential("projection", _normal((projection - centre) ** 2, 1, sd))
    squares = net @ pm.Data("residual_gram", collapsed.columns.residual_gram.sum(axis=0)) @ net
    pm.Potential("residual_ss", _normal(squares, collapsed.residual_df.sum(), value["noise_sd"]))


def _normal(squares: Tensor, count: int, sd: Tensor) -> Tensor:
    """The log density of so many normals with mean zero, up to a constant."""
    return (-count * imports.tensor().log(sd) - squares / (2 * sd**2)).sum()
