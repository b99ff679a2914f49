import numpy as np
import pytest
from households import SLOPES, households, model_of

import hicksian as hx

# One run in fifty warns of related slopes by chance. test_related_slopes.py checks that rate.
BY_CHANCE = pytest.mark.filterwarnings("ignore:The units' slopes are related")

STEP = np.log(1.1)
SURPLUS = hx.EquivalentVariation("price_soda", rise=0.1, by=hx.Quantiles("expenditure"))
LOSS = hx.DeadweightLoss("price_soda", rise=0.1)


@pytest.fixture(scope="module")
def truth():
    """Slopes, mean surplus by quartile and mean deadweight loss, in a very large population."""
    frame = households(400_000, seed=10**6)
    surplus = frame.expenditure * (frame.true_share * STEP + frame.true_own * STEP**2 / 2)
    revenue = frame.expenditure * (frame.true_share + frame.true_own * STEP) * 0.1 / 1.1
    means = frame.assign(surplus=surplus, loss=surplus - revenue).groupby("household")
    means = means[["surplus", "loss", "expenditure"]].mean()
    quartile = (means.expenditure.rank(pct=True) * 4).apply(np.ceil)
    return np.array([*SLOPES, *means.surplus.groupby(quartile).mean(), means.loss.mean()])


def _covered(result, truth):
    slopes = result.summary().filter(like="coef[log", axis=0)
    tables = [slopes, result.effect(SURPLUS).summary(), result.effect(LOSS).summary()]
    lower, upper = np.concatenate([table[["lower", "upper"]] for table in tables]).T
    return (lower <= truth) & (truth <= upper)


@pytest.mark.long
@BY_CHANCE
def test_sandwich_intervals_cover(truth):
    runs = [_covered(model_of(households(500, seed=s)).fit(), truth) for s in range(1000)]
    coverage = np.mean(runs, axis=0)
    assert np.all((coverage >= 0.93) & (coverage <= 0.97)), coverage


@pytest.mark.parametrize(
    "kind", ["cluster", "bayesian", pytest.param("posterior", marks=pytest.mark.bayesian)]
)
@pytest.mark.long
@BY_CHANCE
def test_bootstrap_and_posterior_intervals_cover(truth, kind):
    def result(seed):
        model = model_of(households(300, seed=seed))
        if kind == "posterior":
            return model.sample(300, chains=1, seed=seed)
        return model.fit().bootstrap(299, kind, seed=seed)

    coverage = np.mean([_covered(result(seed), truth) for seed in range(120)], axis=0)
    assert 0.915 <= coverage.mean() <= 0.975, coverage
    assert coverage.min() >= 0.87, coverage
