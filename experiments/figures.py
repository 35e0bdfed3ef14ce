"""One style for every figure, and one place for them to go."""

import os
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

OUT = Path(os.environ.get("HBVM_OUT", "out"))

plt.switch_backend("agg")
plt.rcParams.update(
    {
        # The colours of Okabe and Ito, which stay distinct to colour-blind readers.
        "axes.prop_cycle": plt.cycler(
            color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
        ),
        "axes.titlesize": 11,
        "figure.constrained_layout.use": True,
        "font.size": 11,
        "grid.alpha": 0.3,
        "legend.fontsize": 10,
        "lines.linewidth": 1.3,
        "savefig.dpi": 150,
    }
)


def panels(columns: int = 2, rows: int = 1) -> tuple[Figure, list[plt.Axes]]:
    figure, axes = plt.subplots(rows, columns, figsize=(5.2 * columns, 3.8 * rows), squeeze=False)
    return figure, list(axes.flat)


def save(figure: Figure, name: str) -> None:
    path = OUT / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    plt.close(figure)
    print(f"wrote {path}")
