"""Printing results, and saving them as Markdown, JSON and plots."""

import dataclasses
import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import Any

import jax
import numpy as np

_PACKAGES = ("proxlin_jax", "jax", "jaxlib", "numpy", "scipy", "optimistix", "scikit-learn")


@dataclasses.dataclass
class Report:
    """The results of one run. `size` multiplies the size of the problems that have one."""

    folder: Path
    size: float
    _lines: list[str] = dataclasses.field(default_factory=list)
    _results: dict[str, Any] = dataclasses.field(default_factory=dict)
    _name: str = ""

    def __post_init__(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._setting = {**_machine(), "size": self.size}
        self._say(", ".join(f"{name} {value}" for name, value in self._setting.items()))

    def scaled(self, count: int, least: int = 1) -> int:
        """Return a problem's size for this run."""
        return max(least, round(self.size * count))

    def begin(self, name: str, title: str) -> None:
        """Start a benchmark's section."""
        self._name, self._results[name] = name, {"tables": [], "notes": []}
        self._say(f"\n## {name}\n\n{title}")

    def header(self, *names: str) -> None:
        """Start a table."""
        self._columns = names
        self._results[self._name]["tables"].append([])
        self._say(f"\n| {' | '.join(names)} |\n|{' --- |' * len(names)}")

    def row(self, *cells: Any) -> None:
        """Add a row to the table. None leaves a cell empty."""
        cells = tuple(np.asarray(cell).tolist() for cell in cells)
        cells = tuple(None if cell != cell else cell for cell in cells)
        self._results[self._name]["tables"][-1].append(dict(zip(self._columns, cells, strict=True)))
        texts = (f"{c:.3g}" if isinstance(c, float) else "" if c is None else str(c) for c in cells)
        self._say(f"| {' | '.join(texts)} |")

    def note(self, text: str) -> None:
        """Add a paragraph."""
        self._results[self._name]["notes"].append(text)
        self._say(f"\n{text}")

    def save(self) -> None:
        """Write everything so far, and plot the current benchmark's times."""
        (self.folder / "results.md").write_text("\n".join(self._lines) + "\n", "utf-8")
        data = {"setting": self._setting, "results": self._results}
        (self.folder / "results.json").write_text(json.dumps(data, indent=1), "utf-8")
        tables = [t for t in self._results[self._name]["tables"] if t and "seconds" in t[0]]
        if tables:
            _bars(tables).savefig(self.folder / f"{self._name}.png", dpi=90)

    def _say(self, text: str) -> None:
        self._lines.append(text)
        print(text, flush=True)


def _bars(tables: list[list[dict[str, Any]]]) -> Any:
    # Imported at the top, it would count in the processes that measure memory.
    from matplotlib.figure import Figure  # noqa: PLC0415

    heights = [0.9 + 0.3 * len(table) for table in tables]
    figure = Figure((8, sum(heights)), layout="constrained")
    axes = figure.subplots(len(tables), squeeze=False, height_ratios=heights)[:, 0]
    for axis, table in zip(axes, tables, strict=True):
        title = next(iter(table[0]))
        labels, seconds = ([row[key] for row in table] for key in (title, "seconds"))
        bars = axis.barh(range(len(table)), seconds, tick_label=labels, log=True)
        axis.bar_label(bars, fmt=" %.3g")
        axis.set(title=title, xlabel="seconds, without compilation", xmargin=0.15)
        axis.invert_yaxis()
    return figure


def _machine() -> dict[str, Any]:
    cpu, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and "model name" in listing.read_text():
        cpu = listing.read_text().split("model name")[1].splitlines()[0].strip(": \t")
    installed = {
        d.name.lower().replace("-", "_"): d.version for d in importlib.metadata.distributions()
    }
    return {
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processor": cpu,
        "cores": os.cpu_count(),
        "dtype": jax.numpy.result_type(float).name,
        "python": platform.python_version(),
        **{name: installed.get(name.replace("-", "_")) for name in _PACKAGES},
    }
