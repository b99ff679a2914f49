"""Print the manual's table for gasoline, from the file in HICKSIAN_REFERENCE_DATA."""

import os
from pathlib import Path

import hicksian as hx

KINDS = {
    "EV": hx.EquivalentVariation,
    "revenue": hx.TaxRevenue,
    "deadweight loss": hx.DeadweightLoss,
}

if __name__ == "__main__":
    panel = hx.panel(Path(os.environ["HICKSIAN_REFERENCE_DATA"]) / "gasoline_bhp.csv.gz")
    model = hx.RandomCoefficients("log_q ~ log_p + log_y", panel, types=6)
    result = model.fit(
        seed=1, masses="free", starts=16, slutsky=("log_p", "log_y"), affordable=True
    )
    print(result, model.fit("moments"), sep="\n\n", end="\n\n")
    print("| rise | measure | heterogeneity | mean | sd | 10% | 50% | 90% |")
    print("|---|---|---|--:|--:|--:|--:|--:|")
    for rise in (0.3, 0.5):
        for name, kind in KINDS.items():
            found = result.effect(
                hx.Distribution(kind("log_p", rise, expenditure="log_y"), (0.1, 0.5, 0.9))
            )
            for heterogeneity, row in found.estimate["effect"].to_pandas().iloc[::2].iterrows():
                error = found.std_error["effect"].sel(heterogeneity=heterogeneity, statistic="mean")
                cells = [
                    f"{row.iloc[0]:.0f} ({float(error):.0f})",
                    *(f"{x:.0f}" for x in row.iloc[1:]),
                ]
                print(f"| {rise:.0%} | {name} | {heterogeneity} | {' | '.join(cells)} |")
