"""Clusters and survey weights for a family from outside the package."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from count_demand import CountDemand, PseudoLikelihood
from numpy.testing import assert_allclose

import hicksian as hx

TAX = hx.EquivalentVariation("price", rise=0.1)


@dataclass(frozen=True)
class Surveyed(PseudoLikelihood):
    """With survey weights, and with each row's influence."""

    weights: str | None = None

    def estimate(self, story, run):
        rows = story.design.rows
        survey = rows.unit_weights(self.weights) if self.weights else rows.weights
        x = story.regressors
        coef = self.solve(story, survey)
        mean = np.exp(x @ coef)
        inverse = np.linalg.inv(x.T * survey[story.unit] * mean @ x)
        by_row = len(survey) * (survey[story.unit] * (story.outcome - mean))[:, None] * x @ inverse
        statistic = hx.Statistic.from_influence(
            xr.Dataset({"coef": ("term", coef)}, {"term": story.terms}),
            story.unit_sums(by_row),
            lambda weights: self.solve(story, weights * survey),
        )
        return replace(statistic, rows=lambda: hx.RowParts.of(rows, lambda some: by_row[some]))


class SurveyedDemand(CountDemand):
    estimators = (Surveyed,)


def packs(households=150, weeks=30, related=0.0, shock=0.2):
    rng = np.random.default_rng(0)
    household, week = np.indices((households, weeks)).reshape(2, -1)
    weight = rng.integers(1, 5, households)[household]
    price = rng.uniform(1, 2, len(week)) * rng.uniform(1, 1.5, weeks)[week] * weight**0.3
    mean = 9 * price ** (-1.4 + related * weight) * rng.lognormal(0, shock, weeks)[week]
    columns = {"household": household, "week": week, "store": household // 5, "weight": weight}
    return pd.DataFrame(columns | {"price": price, "packs": rng.poisson(mean)})


def model_of(frame, family=CountDemand):
    shuffled = frame.sample(frac=1, random_state=0)
    return family("packs ~ log(price)", hx.panel(shuffled, "household", "week"))


def loss(frame, coef):
    level, slope = coef
    spend = np.average(np.exp(level) * frame.price ** (1 + slope), weights=frame.weight)
    return spend * (1.1 ** (1 + slope) - 1) / (1 + slope)


@pytest.mark.parametrize(("family", "cluster"), [(CountDemand, "store"), (SurveyedDemand, "week")])
def test_clustered_errors_are_those_of_statsmodels(family, cluster):
    frame = packs()
    fit = model_of(frame, family).fit(cluster=cluster)
    peer = sm.GLM(frame.packs, sm.add_constant(np.log(frame.price)), sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": frame[cluster]}
    )
    assert_allclose(fit.std_error.coef, peer.bse, rtol=1e-3)
    assert_allclose(
        fit.effect(hx.Elasticity("price")).std_error.effect, peer.bse.iloc[1], rtol=0.05
    )


def test_without_row_parts_a_cluster_must_hold_whole_units():
    with pytest.raises(hx.OptionError, match="changes within a household"):
        model_of(packs()).fit(cluster="week")


@pytest.mark.filterwarnings("ignore:Clustered by week")
def test_a_weighted_effects_error_by_week_is_how_much_each_week_moves_it():
    frame = packs(40)
    fit = model_of(frame, SurveyedDemand).fit(weights="weight", cluster="week")
    found = fit.effect(TAX)
    assert found.estimate.effect.item() == pytest.approx(loss(frame, fit.estimate.coef.values))
    without = []
    for week in range(30):
        rest = frame[frame.week != week]
        coef = model_of(rest, SurveyedDemand).fit(weights="weight").estimate.coef.values
        without.append(loss(rest, coef))
    assert found.std_error.effect.item() == pytest.approx(np.sqrt(29 * np.var(without)), rel=0.03)


@pytest.mark.bayesian
@pytest.mark.filterwarnings("ignore::hicksian.ConvergenceWarning")
@pytest.mark.parametrize("related", [0.0, 0.1])
def test_a_posteriors_effect_is_weighted_and_checked(related):
    frame = packs(related=related, shock=0.0)
    model = model_of(frame)
    fit = model.fit()
    draws = fit.bootstrap(100, "multiplier", seed=1).draws
    posterior = model.from_pymc(xr.DataTree.from_dict({"posterior": draws}), seed=1)
    if not related:
        found = posterior.effect(TAX, weights="weight").estimate.effect.item()
        assert found == pytest.approx(loss(frame, fit.estimate.coef.values), rel=0.005)
        return
    with pytest.warns(hx.IdentificationWarning, match="Interact weight") as caught:
        found = posterior.effect(TAX, weights="weight").estimate.effect.item()
    stated = float(str(caught[0].message).partition("effect by ")[2].split()[0].rstrip("."))
    weighted = model_of(frame, SurveyedDemand).fit(weights="weight").effect(TAX)
    assert stated == pytest.approx(weighted.estimate.effect.item() - found, rel=0.2)
