"""How finely a column was stored, read from its values, and what that leaves open in the terms."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

SAMPLE_ROWS = 512
"""Enough to see how a column was stored."""
MOST_DIGITS = 9
"""Text with more significant digits is as good as exact. A float32 is written with up to nine."""


@dataclass(frozen=True)
class Rounding:
    """The covariance among terms, in an average row, of the errors that storage put into them."""

    binary: np.ndarray
    """From float32 and float16, which do round."""
    decimal: np.ndarray
    """From having few decimals. Such numbers may also be exact, as prices in cents are."""

    @classmethod
    def none(cls, terms: int) -> "Rounding":
        return cls(np.zeros((terms, terms)), np.zeros((terms, terms)))

    @classmethod
    def of_columns(cls, matrix: np.ndarray, logged: bool | np.ndarray = False) -> "Rounding":
        """For terms that are the columns of ``matrix``, or their logarithms where ``logged``."""
        sample = np.asarray(matrix[sample_of(len(matrix))], dtype=float)
        errors = np.stack([storage_errors(column) for column in sample.T], axis=-1)
        errors = errors / np.where(logged, sample, 1.0)
        binary, decimal = np.mean(errors**2, axis=1)
        return cls(np.diag(binary), np.diag(decimal))

    @classmethod
    def joined(cls, parts: list["Rounding"]) -> "Rounding":
        """For several sets of terms side by side, each of which is judged by itself."""
        return cls(block_diag(*(x.binary for x in parts)), block_diag(*(x.decimal for x in parts)))

    def __getitem__(self, terms: slice | list[int] | np.ndarray) -> "Rounding":
        """For some of the terms: a slice, or a list of positions."""
        return Rounding(self.binary[terms][:, terms], self.decimal[terms][:, terms])

    def beside(self, covariance: np.ndarray) -> np.ndarray:
        """The most of this covariance of the terms that could be rounding and nothing else."""
        # A term that moves by only a few steps, such as a tax rate, is taken to be exact.
        fine = np.diag(self.decimal) < 0.005 * np.diag(covariance)
        # Arithmetic in float32 rounds several times over, and text is rounded once.
        return 16 * self.binary + 2.5 * self.decimal * np.outer(fine, fine)


def sample_of(rows: int) -> np.ndarray:
    """Rows from all over a table, at a stride that falls in with no calendar."""
    if rows <= SAMPLE_ROWS:
        return np.arange(rows)
    golden_ratio = (1 + 5**0.5) / 2
    return np.sort((np.arange(SAMPLE_ROWS) * golden_ratio % 1 * rows).astype(int))


def storage_errors(values: np.ndarray) -> np.ndarray:
    """(2, values): the standard deviation of each value's binary and decimal rounding error."""
    steps = np.zeros((2, len(values)))
    known = np.isfinite(values) & (values != 0)
    if known.any():
        size = np.abs(values[known])
        with np.errstate(all="ignore"):
            if kind := narrow_type(size):
                steps[0, known] = np.spacing(size.astype(kind))
            else:
                steps[:, known] = _steps_of_text(size)
    return steps / np.sqrt(12)


def narrow_type(values: np.ndarray) -> type | None:
    """float16 or float32, if all these numbers were widened from it."""
    size = np.abs(values[np.isfinite(values)])
    if np.all(size % 1 == 0) and np.all(size < 2**24):
        return None
    for kind, last_bits in ((np.float16, 2), (np.float32, 16)):
        with np.errstate(all="ignore"):
            narrow = size.astype(kind)
            # Halves and quarters fit in a narrow float too, but leave its last bits empty.
            if np.all(narrow == size) and np.any(size / np.spacing(narrow) % last_bits):
                return kind
    return None


def _steps_of_text(size: np.ndarray) -> np.ndarray:
    """The binary and decimal steps of numbers with a fixed count of decimals or of digits."""
    steps = np.zeros((2, len(size)))
    leading = np.floor(np.log10(size) + 1e-12)
    places = leading - np.arange(MOST_DIGITS)[:, None]
    multiples = size / 10.0**places
    ends_here = np.abs(multiples - np.round(multiples)) < 1e-14 * multiples
    if not ends_here[-1].all():
        return steps
    digits = ends_here.argmax(axis=0)
    last_place = np.min(leading - digits)
    if last_place >= 0 and size.std() < 100 * 10.0**last_place:
        return steps  # counts, ages and years
    steps[1] = 10.0 ** np.maximum(last_place, leading - digits.max())
    if last_place < 0 and digits.max() >= 6:
        # Seven digits or more may be a float32 that was written out as text.
        narrow = size.astype(np.float32)
        if np.all(narrow.astype(str).astype(float) == size):
            steps[0] = np.spacing(narrow)
    return steps
