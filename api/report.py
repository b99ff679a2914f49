"""A welfare analysis as one HTML page that needs no other file and no network."""

import base64
import io
from html import escape
from importlib.resources import files
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from hicksian import __version__
from hicksian.analysis import ESTIMATORS, WelfareAnalysis, in_columns
from hicksian.data.errors import DataError, counted
from hicksian.data.panels.panel import columns
from hicksian.inference.results.netcdf import replacing
from hicksian.inference.results.tables import number
from hicksian.models.welfare.effects import Elasticity
from hicksian.validation.revealed_preference import weak_axiom


def answer(analysis: WelfareAnalysis) -> str:
    """The finding in words, from the ridge with the automatic penalty."""
    estimates = analysis.table()["estimate"].xs(ESTIMATORS["auto"], level="estimator").to_dict()

    def bounds(quantity: str, group: str) -> str:
        ends = (estimates[f"{quantity}, {end} bound", group] for end in ("lower", "upper"))
        return " to ".join(number(end, 3) for end in ends)

    cost = "Equivalent variation"
    return (
        f"By the auto ridge, the average cost is {bounds(cost, 'all')}, in {analysis.money}: "
        f"{bounds(cost, 'lowest quartile')} in the lowest quartile of expenditure and "
        f"{bounds(cost, 'highest quartile')} in the highest. The upper bound on deadweight loss is "
        f"{number(estimates['Deadweight loss, upper bound', 'all'], 2)}, and the own-price "
        f"elasticity is {estimates['Own-price elasticity', 'all']:.2f}."
    )


def write(analysis: WelfareAnalysis, path: Path) -> None:
    model = analysis.model
    elasticity = Elasticity(f"price_{analysis.good}")
    sections = [
        f"<h1>{escape(analysis.question)}</h1>",
        f'<p class="answer">{escape(answer(analysis))}</p>',
        _table(analysis),
        f'<p class="key">{escape(analysis.key)}</p>',
        _section(
            "Do the methods agree?",
            f"Pooled OLS compares one {analysis.unit} with another, as does the debiased Lasso "
            "with a more flexible equation. Fixed effects compares each with itself, but gives all "
            "the same slopes. The ridges and the posterior let slopes differ, and only the auto "
            "ridge stays right if slopes go with how much prices move. The bootstrap resamples "
            "the debiased ridge; a posterior that is narrower owes the difference to its "
            "assumptions, such as equal noise.",
            *(comparison.plot() for comparison in analysis.overall.values()),
        ),
        _section(
            "Who pays?",
            "The bounds on the cost, from the lowest quartile of expenditure (Q1) to the highest.",
            analysis.by_quartile["Equivalent variation"].plot(),
        ),
        _section(
            "Does the penalty matter?",
            "A large penalty approaches fixed effects, which leans towards those whose prices "
            "move most. A debiased curve that drifts suggests that slopes are related to price "
            "variation. A small penalty removes that bias only if each "
            f"{analysis.unit} has more periods than the equation has terms, so rely on the auto "
            "ridge and not on the left end of this curve. Without debiasing, the elasticity is "
            "pulled to -1.",
            model.penalty_path().effect(elasticity).plot(),
        ),
        _section(
            "Whose responses are measured?",
            f"The weight of each {analysis.unit}'s slopes in the elasticity under fixed "
            "penalties, relative to equal weights. Those near zero hardly saw the price move, so "
            "others stand in for them.",
            model.plot_identification(elasticity),
        ),
        _provenance(analysis),
    ]
    style = files("hicksian").joinpath("report.css").read_text(encoding="utf-8")
    page = (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(analysis.question)}</title>\n<style>\n{style}</style>\n</head>\n<body>\n"
        + "\n".join(sections)
        + "\n</body>\n</html>\n"
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _table(analysis: WelfareAnalysis) -> str:
    head = "".join(f"<th>{name}</th>" for name in ("", *analysis.estimators))
    rows = []
    for (quantity, group), cells in in_columns(analysis.table()).items():
        if group == "all":
            rows.append(f'<tr class="quantity"><th colspan="{len(cells) + 1}">{quantity}</th></tr>')
        numbers = "".join(f"<td>{estimate} <span>{error}</span></td>" for estimate, error in cells)
        rows.append(f"<tr><th>{group}</th>{numbers}</tr>")
    body = "\n".join(rows)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _section(title: str, text: str, *figures: Figure) -> str:
    parts = [f"<h2>{escape(title)}</h2>", f"<p>{escape(text)}</p>"]
    for figure in figures:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
        plt.close(figure)
        encoded = base64.b64encode(image.getvalue()).decode()
        described = figure.get_suptitle()
        parts.append(f'<img alt="{escape(described)}" src="data:image/png;base64,{encoded}">')
    return "\n".join(parts)


def _provenance(analysis: WelfareAnalysis) -> str:
    data = analysis.model.data
    ridge = analysis.results["ridge"].record
    posterior = analysis.results["posterior"].record
    facts = [f"{counted(ridge.rows_used, 'row')} of {counted(ridge.units_used, 'unit')}."]
    if "source" in data.attrs:
        facts.append(f"Data: {data.attrs['source']}.")
    facts += analysis.notes
    if (
        imputed := columns(data).get(f"imputed_{analysis.good}")
    ) is not None and imputed.dtype == bool:
        facts.append(
            f"The price of {analysis.good} is imputed in {imputed.values.mean():.0%} of rows."
        )
    try:
        violating = float(weak_axiom(data)["share_violating"])
        facts.append(
            f"{violating:.0%} of units violate the weak axiom of revealed preference somewhere. "
            "The bounds allow for that: tastes may vary over time, if their distribution does not."
        )
    except DataError:
        facts.append("The weak axiom was not checked: it needs every good's share and price.")
    priors = "; ".join(f"{name} ~ {prior}" for name, prior in posterior.tuning["priors"].items())
    facts += [
        f"Ridge penalty {ridge.tuning['penalty']}; seed {posterior.seed}. Priors: {priors}.",
        f"Method: Chernozhukov, Hausman and Newey (2019). Computed by Hicksian {__version__}.",
    ]
    items = "\n".join(f"<li>{escape(fact)}</li>" for fact in facts)
    formula = f"<p><code>{escape(ridge.description)}</code></p>"
    return f"<h2>Data and settings</h2>\n{formula}\n<ul>{items}</ul>"
