"""Hicksian: what does a price change cost consumers when consumers differ?"""

from importlib.metadata import version

from hicksian.data import datasets
from hicksian.data.deviations import price_deviations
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
from hicksian.data.formulas import dictionary_formula, share_formula
from hicksian.data.markets import market
from hicksian.data.receipts import from_receipts
from hicksian.data.sources import panel, read
from hicksian.inference import priors
from hicksian.inference.result import Result
from hicksian.inference.search import multi_start
from hicksian.inference.storage import load
from hicksian.models.binary_did import BinaryDiD
from hicksian.models.ces import CES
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

__all__ = [
    "CES",
    "BinaryDiD",
    "Calibration",
    "Comparison",
    "CompensatingVariation",
    "Contrast",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DeadweightLoss",
    "Distribution",
    "Elasticity",
    "EquivalentVariation",
    "FormulaError",
    "GroupedEffects",
    "HicksianError",
    "HicksianWarning",
    "IdentificationError",
    "IdentificationWarning",
    "OptionError",
    "PredictiveCheck",
    "PredictiveComparison",
    "Quantiles",
    "RandomCoefficients",
    "RandomSlopes",
    "Result",
    "ShareSystem",
    "SparseDemand",
    "Stayers",
    "StorageError",
    "Study",
    "TaxRevenue",
    "TooLargeError",
    "Translog",
    "calibrate",
    "compare",
    "datasets",
    "dictionary_formula",
    "exact_welfare",
    "from_receipts",
    "kfold",
    "load",
    "loo",
    "market",
    "multi_start",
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
