"""Run the notebooks (all, or those named) and store their outputs.

With --check, only run them, with each size in REDUCED made smaller.
"""

import base64
import io
import os
import re
import sys
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

REDUCED = {"DRAWS": 60, "TUNE": 80, "RUNS": 20}


def has_content(output):
    return output.get("text") or output["data"].get("text/plain", "").strip()


def tidy(output):
    if output.get("name") == "stderr":  # a warning names the kernel's temporary file
        output["text"] = re.sub(r"(?m)^\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output["text"])
    if picture := output.get("data", {}).get("image/png"):  # a palette takes a third of the room
        image, small = Image.open(io.BytesIO(base64.b64decode(picture))), io.BytesIO()
        image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(
            small, "png", optimize=True
        )
        output["data"]["image/png"] = base64.b64encode(small.getvalue()).decode()


def run(path, check):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for name, size in REDUCED.items() if check else ():
        code[0].source = re.sub(rf"(?m)^{name} = \d+", f"{name} = {size}", code[0].source)
    nbclient.execute(notebook, timeout=1800, record_timing=False, coalesce_streams=True)
    for cell in code:
        pictures = sum("image/png" in output.get("data", {}) for output in cell.outputs)
        if ".plot" in cell.source.splitlines()[-1] and pictures != 1:
            sys.exit(f"{path.name}: {pictures} plots instead of one from\n{cell.source}")
        # A progress bar that has cleared itself leaves an empty output.
        cell.outputs = [x for x in cell.outputs if has_content(x)]
        for output in cell.outputs:
            tidy(output)
    if not check:
        nbformat.write(notebook, path)
    print(f"Ran {path.name}", flush=True)


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    named = [Path(name) for name in sys.argv[1:] if name != "--check"]
    for path in named or sorted(Path(__file__).parent.glob("*.ipynb")):
        run(path, "--check" in sys.argv)
