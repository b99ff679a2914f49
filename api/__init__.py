"""Hicksian: what does a price change cost consumers when consumers differ?"""

from importlib.metadata import version

from hicksian.data import datasets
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
)
from hicksian.data.formulas import share_formula
from hicksian.data.panel import panel
from hicksian.data.receipts import from_receipts
from hicksian.inference import priors
from hicksian.inference.result import Result
from hicksian.inference.storage import load
from hicksian.models.random_slopes import RandomSlopes
from hicksian.models.welfare.effects import (
    Contrast,
    DeadweightLoss,
    Elasticity,
    EquivalentVariation,
    Quantiles,
    TaxRevenue,
)
from hicksian.validation.comparison import Comparison, compare
from hicksian.validation.revealed_preference import weak_axiom

__version__ = version("hicksian")

__all__ = [
    "Comparison",
    "Contrast",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DeadweightLoss",
    "Elasticity",
    "EquivalentVariation",
    "FormulaError",
    "HicksianError",
    "HicksianWarning",
    "IdentificationError",
    "IdentificationWarning",
    "OptionError",
    "Quantiles",
    "RandomSlopes",
    "Result",
    "StorageError",
    "TaxRevenue",
    "compare",
    "datasets",
    "from_receipts",
    "load",
    "panel",
    "priors",
    "share_formula",
    "weak_axiom",
]
