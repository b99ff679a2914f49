"""Every family's estimators, each with its options, its formula and its source.

``model.fit("ridge", penalty=0.1)`` and ``model.fit(hx.estimators.Ridge(penalty=0.1))`` agree.
"""

from hicksian.models.binary_did.estimators import (
    LinearBaseline,
    Nonparametric,
    Parametric,
    ProbitBaseline,
    Semiparametric,
)
from hicksian.models.ces.estimators import AcrossRegions, BrodaWeinstein, Feenstra, Liml
from hicksian.models.grouped_effects.estimators import GroupedLeastSquares
from hicksian.models.random_coefficients.estimators import CoefficientMoments, MinimumDistance
from hicksian.models.random_slopes.estimators.debiased_ridge import Ridge
from hicksian.models.random_slopes.estimators.relatives import (
    FixedEffects,
    MeanGroup,
    Pooled,
    Swamy,
    Trimmed,
)
from hicksian.models.share_systems.estimators import IteratedSur, OneStepSur
from hicksian.models.sparse_demand.estimators import DebiasedLasso
from hicksian.models.stayers.estimators import Deconvolve
from hicksian.models.translog.estimators import InstrumentalForest, PooledIV

__all__ = [
    "AcrossRegions",
    "BrodaWeinstein",
    "CoefficientMoments",
    "DebiasedLasso",
    "Deconvolve",
    "Feenstra",
    "FixedEffects",
    "GroupedLeastSquares",
    "InstrumentalForest",
    "IteratedSur",
    "Liml",
    "LinearBaseline",
    "MeanGroup",
    "MinimumDistance",
    "Nonparametric",
    "OneStepSur",
    "Parametric",
    "Pooled",
    "PooledIV",
    "ProbitBaseline",
    "Ridge",
    "Semiparametric",
    "Swamy",
    "Trimmed",
]
