"""What any family's survey weights and clusters are tested against."""

import numpy as np

from hicksian.data.warning import collecting_warnings


def with_counts(frame):
    """With whole-number weights in ``count``, which go with ``w``."""
    return frame.assign(count=np.ceil(1.5 * frame.w / frame.w.mean()).clip(upper=4).astype(int))


def repeated(frame):
    """Each unit ``count`` times. ``origin`` says of which unit a row is a copy."""
    copies = frame.loc[frame.index.repeat(frame["count"])]
    number = copies.groupby(level=0).cumcount()
    return copies.assign(origin=copies.id, id=10 * copies.id + number).reset_index(drop=True)


def coverage(fit, truth, runs):
    """Of the first values of ``fit(seed)``."""
    with collecting_warnings():
        tables = [fit(seed).summary().iloc[: len(truth)] for seed in range(runs)]
    return np.mean([(each.lower < truth) & (truth < each.upper) for each in tables], axis=0)
