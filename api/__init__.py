"""Hicksian: what does a price change cost consumers when consumers differ?"""

from importlib.metadata import version

from hicksian import estimators, moved
from hicksian.data import datasets, notes
from hicksian.data.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    HicksianError,
    HicksianWarning,
    IdentificationError,
    IdentificationWarning,
    OptionError,
    StorageError,
    TooLargeError,
)
from hicksian.data.formulas.deviations import price_deviations
from hicksian.data.formulas.writing import dictionary_formula, share_formula
from hicksian.data.markets.building import market
from hicksian.data.panels.receipts import from_receipts
from hicksian.data.sources import panel, read
from hicksian.inference.estimation.clusters import RowParts
from hicksian.inference.estimation.statistic import RowsUsed, Statistic
from hicksian.inference.families.effects import Effects
from hicksian.inference.families.estimator import Estimator
from hicksian.inference.families.family import Family
from hicksian.inference.families.formula_story import FormulaStory
from hicksian.inference.families.loading import load
from hicksian.inference.families.sampler import Sampler
from hicksian.inference.families.story import Report, Story
from hicksian.inference.posteriors import priors
from hicksian.inference.posteriors.sampling import Posterior
from hicksian.inference.results.estimates import EffectDraws
from hicksian.inference.results.result import Result
from hicksian.inference.running.run import Run
from hicksian.inference.running.search import multi_start
from hicksian.models.binary_did import BinaryDiD
from hicksian.models.ces import CES
from hicksian.models.custom import Custom
from hicksian.models.grouped_effects import GroupedEffects
from hicksian.models.indices.index import price_index
from hicksian.models.indices.plots import plot_entry_and_exit, plot_indices
from hicksian.models.indices.surplus import single_good_surplus
from hicksian.models.random_coefficients import RandomCoefficients
from hicksian.models.random_slopes import RandomSlopes
from hicksian.models.share_systems import ShareSystem
from hicksian.models.sparse_demand import SparseDemand
from hicksian.models.stayers import Stayers
from hicksian.models.translog import Translog
from hicksian.models.welfare import exact as exact_welfare
from hicksian.models.welfare.average_effects import AverageEffects
from hicksian.models.welfare.effects import (
    CompensatingVariation,
    Contrast,
    DeadweightLoss,
    Distribution,
    Elasticity,
    EquivalentVariation,
    Quantiles,
    TaxRevenue,
)
from hicksian.validation.calibration import Calibration, calibrate
from hicksian.validation.comparison import Comparison, compare
from hicksian.validation.cross_validation import PredictiveComparison, kfold, loo
from hicksian.validation.monte_carlo import study
from hicksian.validation.performance import Study
from hicksian.validation.predictive_checks import (
    PredictiveCheck,
    posterior_predictive,
    prior_predictive,
    prior_sensitivity,
)
from hicksian.validation.revealed_preference import weak_axiom

__version__ = version("hicksian")
moved.keep_old_paths()

__all__ = [
    "CES",
    "AverageEffects",
    "BinaryDiD",
    "Calibration",
    "Comparison",
    "CompensatingVariation",
    "Contrast",
    "ConvergenceWarning",
    "Custom",
    "DataError",
    "DataWarning",
    "DeadweightLoss",
    "Distribution",
    "EffectDraws",
    "Effects",
    "Elasticity",
    "EquivalentVariation",
    "Estimator",
    "Family",
    "FormulaError",
    "FormulaStory",
    "GroupedEffects",
    "HicksianError",
    "HicksianWarning",
    "IdentificationError",
    "IdentificationWarning",
    "OptionError",
    "Posterior",
    "PredictiveCheck",
    "PredictiveComparison",
    "Quantiles",
    "RandomCoefficients",
    "RandomSlopes",
    "Report",
    "Result",
    "RowParts",
    "RowsUsed",
    "Run",
    "Sampler",
    "ShareSystem",
    "SparseDemand",
    "Statistic",
    "Stayers",
    "StorageError",
    "Story",
    "Study",
    "TaxRevenue",
    "TooLargeError",
    "Translog",
    "calibrate",
    "compare",
    "datasets",
    "dictionary_formula",
    "estimators",
    "exact_welfare",
    "from_receipts",
    "kfold",
    "load",
    "loo",
    "market",
    "multi_start",
    "notes",
    "panel",
    "plot_entry_and_exit",
    "plot_indices",
    "posterior_predictive",
    "price_deviations",
    "price_index",
    "prior_predictive",
    "prior_sensitivity",
    "priors",
    "read",
    "share_formula",
    "single_good_surplus",
    "study",
    "weak_axiom",
]
