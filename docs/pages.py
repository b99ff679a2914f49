"""MkDocs hooks: the README as the front page, the stored notebooks as lessons, the reference."""

import inspect
import re
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File

import hicksian as hx

ROOT = Path(__file__).parents[1]
FOR_AUTHORS = ["AverageEffects", "EffectDraws", "Effects", "Estimator", "FormulaStory", "Posterior"]
FOR_AUTHORS += ["Report", "RowsUsed", "Run", "Sampler", "Statistic", "Story"]
LESSONS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def on_config(config: Any) -> None:
    course = next(entry["Course"] for entry in config.nav if "Course" in entry)
    course[1:] = [f"lessons/{path.stem}.md" for path in LESSONS]


def on_files(files: Any, config: Any) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in LESSONS:
        cells = nbformat.read(path, as_version=4).cells
        text = "\n\n".join(part for cell in cells for part in _markdown(cell))
        files.append(File.generated(config, f"lessons/{path.stem}.md", content=text))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    markdown = re.sub(r"\]\((?:\.\./)?notebooks/([\w-]+)\.ipynb", r"](lessons/\1.md", markdown)
    markdown = re.sub(r"\]\(([\w-]+)\.ipynb", r"](\1.md", markdown).replace("](../docs/", "](../")
    return markdown.replace("::: hicksian\n", _reference())


def _markdown(cell: Any) -> list[str]:
    if cell.cell_type == "markdown":
        return [cell.source]
    parts = [f"```python\n{cell.source}\n```"]
    for output in cell.outputs:
        shown = output.get("data", {"text/plain": output.get("text", "")})
        if "image/png" in shown:
            parts.append(f"![A plot](data:image/png;base64,{shown['image/png'].strip()})")
        elif "text/html" in shown:
            table = re.sub(
                r"<style.*?</style>|\n| border=\"1\"", "", shown["text/html"], flags=re.S
            )
            parts.append(f'<div class="output">{table}</div>')
        else:
            parts.append(f"```text\n{shown['text/plain'].rstrip()}\n```")
    return parts


def _section(name: str, path: str) -> str:
    if name in FOR_AUTHORS:
        return "Writing a family"
    if name == "notes" or ".errors." in path:
        return "Errors and warnings"
    if name in ("Family", "estimators", "priors", *hx.Family.families):
        return "Models"
    folders = {"data": "Data", "inference": "Results", "validation": "Checks"}
    return folders.get(path.split(".")[1], "Effects and indices")


def _reference() -> str:
    """Every public name, so that none can be forgotten."""
    sections: dict[str, list[str]] = {x: [] for x in ("Data", "Models", "Effects and indices")}
    for name in hx.__all__:
        item = getattr(hx, name)
        path = item.__name__ if inspect.ismodule(item) else f"{item.__module__}.{name}"
        title = _section(name, path)
        entry = f"::: {path}\n    options:\n      heading: hx.{name}\n      toc_label: {name}\n"
        sections.setdefault(title, []).append(entry)
    ordered = sorted(sections, key=lambda title: title.startswith(("Errors", "Writing")))
    return "\n".join(f"## {title}\n\n" + "\n".join(sections[title]) for title in ordered)
