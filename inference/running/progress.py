"""A progress bar for long work: in a terminal or a notebook, and nowhere else."""

import html
import sys
import time
from typing import Any, Self

QUIET_SECONDS = 1.0
"""Work that ends sooner shows nothing."""


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def in_terminal() -> bool:
    return sys.stdout.isatty() and sys.stderr.isatty()


class Progress:
    """Call ``advance`` after each step. The bar clears itself, leaving only the output."""

    def __init__(self, label: str | None, total: int) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._started = self._drawn = time.monotonic()
        self._bar: Any = None
        self._cell: Any = None

    def __enter__(self) -> Self:
        return self

    def advance(self) -> None:
        self._done += 1
        now = time.monotonic()
        if not self._label or now - self._started < QUIET_SECONDS:
            return
        if _in_notebook():
            if self._cell is None or now - self._drawn > 0.25:
                self._drawn = now
                self._draw_in_notebook((now - self._started) * (self._total / self._done - 1))
        elif in_terminal():
            self._draw_in_terminal()

    def _draw_in_notebook(self, seconds_left: float) -> None:
        # Plain HTML, because widgets need an extension and break in stored notebooks.
        from IPython.display import HTML, display

        bar = HTML(
            f'{html.escape(str(self._label))} <progress value="{self._done}" max="{self._total}">'
            f"</progress> {self._done:,}/{self._total:,}, about {seconds_left:.0f} s left"
        )
        if self._cell is None:
            self._cell = display(bar, display_id=True)
        else:
            self._cell.update(bar)

    def _draw_in_terminal(self) -> None:
        if self._bar is None:
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(),
                console=Console(stderr=True),
                transient=True,
            )
            self._bar.add_task(self._label, total=self._total, completed=self._done)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=self._done)

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.stop()
        if self._cell is not None:
            self._cell.update({"text/plain": ""}, raw=True)
