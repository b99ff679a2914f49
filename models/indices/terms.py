"""An index with entry and exit, as a linear function of the inverse elasticities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from .elasticities import Elasticities
from .formulas import Adjusted
from .links import Links


@dataclass(frozen=True, eq=False)
class Terms:
    """Log changes by link. The matrices are sparse, (links, columns of the elasticities)."""

    accumulate: Callable[[np.ndarray], np.ndarray]
    continuing: np.ndarray
    adjustment: csr_array
    net_entry: csr_array
    entering: csr_array
    """Like ``exiting``, it gives the sum over these goods of share / (elasticity - 1)."""
    exiting: csr_array
    entering_share: np.ndarray
    exiting_share: np.ndarray
    notes: tuple[str, ...] = ()

    def parts(self, inverse: np.ndarray) -> list[np.ndarray]:
        """From (columns, draws) to the three parts of the log index, each (periods, draws)."""
        changes = self.continuing[:, None], self.adjustment @ inverse, self.net_entry @ inverse
        return [self.accumulate(each) for each in changes]


def pooled(links: Links, formula: Adjusted, found: Elasticities) -> Terms:
    """With all regions as one."""

    def matrix(link: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> csr_array:
        shape = (links.count, len(found.inverse))
        return coo_array((weights * found.scale[rows], (link, found.column[rows])), shape)

    share = links.national.share
    return Terms(
        links.accumulate,
        formula.continuing,
        matrix(
            np.tile(links.link, 2),
            np.append(links.before, links.after),
            np.tile(formula.adjustment / 2, 2),
        ),
        matrix(links.exit_link, links.exiting, formula.exit)
        - matrix(links.entry_link, links.entering, formula.entry),
        matrix(links.entry_link, links.entering, share[links.entering]),
        matrix(links.exit_link, links.exiting, share[links.exiting]),
        links.entering_share,
        links.exiting_share,
    )
