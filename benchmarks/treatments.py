"""The nonparametric difference in differences, against its regressions through statsmodels."""

import warnings
from collections.abc import Iterator

from designs.treatments import did, taxed
from measuring import Row, seconds


def rows() -> Iterator[Row]:
    from statsmodels.nonparametric.kernel_regression import KernelReg

    warnings.simplefilter("ignore", FutureWarning)
    small, large = taxed("1", 10_000), taxed("1", 100_000)
    ours, tenfold = (
        seconds(lambda frame=frame: did(frame).fit("nonparametric")) for frame in (small, large)
    )

    def regressions() -> None:
        for arm, period in ((False, 0), (True, 0), (True, 1)):
            rows = small[(small["d"] == arm) & (small["t"] == period)]
            KernelReg(rows["y"].astype(float), rows["z"], "c", bw=[0.3]).fit()

    name = "Its three kernel regressions by KernelReg, to our whole fit of 10,000 units"
    yield Row(name, seconds(regressions, 1), ours, "s", least=20)
    yield Row("Our fit of 100,000 units, to that of 10,000", tenfold, ours, "s", 12)
