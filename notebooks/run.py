"""Run the notebooks (all, or those named) and store their outputs; with --check, only run them."""

import os
import re
import sys
from pathlib import Path

import nbclient
import nbformat

if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    named = [Path(name) for name in sys.argv[1:] if name != "--check"]
    for path in named or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        nbclient.execute(notebook, timeout=1800, record_timing=False, coalesce_streams=True)
        for cell in notebook.cells:
            for output in cell.get("outputs", []):
                if output.get("name") == "stderr":  # a warning names the kernel's temporary file
                    output["text"] = re.sub(
                        r"(?m)^\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output["text"]
                    )
            shown = [
                output
                for output in cell.get("outputs", [])
                if "image/png" in output.get("data", {})
            ]
            if (
                cell.cell_type == "code"
                and ".plot" in cell.source.splitlines()[-1]
                and len(shown) != 1
            ):
                sys.exit(f"{path.name}: {len(shown)} plots instead of one from\n{cell.source}")
        if "--check" not in sys.argv:
            nbformat.write(notebook, path)
        print(f"Ran {path.name}")
