"""Charts of a study with several occasions. Like the others, each draws on ``ax``."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bids_dhlmm.plotting._charts import MAX_POINTS
from bids_dhlmm.plotting._matrices import MAX_NAMED
from bids_dhlmm.plotting._style import COLOURS, UNSIGNED, short, styled


@styled
def plot_attendance(frames: pd.DataFrame, ax: Axes) -> Axes:
    """Occasions × people: the frames that each scan kept, and NaN where there is no scan."""
    colours = UNSIGNED.with_extremes(bad="white")
    image = ax.imshow(frames, cmap=colours, vmin=0, aspect="auto", interpolation="none")
    if named := frames.shape[1] <= 2 * MAX_NAMED:
        rows, columns = np.nonzero(frames.isna().to_numpy())
        ax.scatter(columns, rows, 14, COLOURS[5], marker="x", linewidths=1)
        ax.vlines(np.arange(frames.shape[1]) + 0.5, -0.5, len(frames) - 0.5, "white", linewidth=1)
    ax.hlines(np.arange(len(frames)) + 0.5, -0.5, frames.shape[1] - 0.5, "white", linewidth=1)
    names = [short(name, 14) for name in frames.columns] if named else []
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize=6.5)
    counts = frames.count(axis=1).items()
    ax.set_yticks(range(len(frames)), [f"{short(name)} ({count:,})" for name, count in counts])
    ax.set(xlim=(-0.5, frames.shape[1] - 0.5), ylim=(len(frames) - 0.5, -0.5))
    ax.set_xlabel("" if named else "people, sorted by their visits")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    assert ax.figure is not None
    ax.figure.colorbar(image, ax=ax, label="frames kept", pad=0.01, aspect=12)
    return ax


@styled
def plot_courses(values: pd.Series, label: str, title: str, ax: Axes) -> Axes:
    """A line for each person. The index has the person, the group and the place on the axis."""
    along = values.index.get_level_values(2)
    levels = along.categories if isinstance(along, pd.CategoricalIndex) else None
    rows = pd.DataFrame(
        {
            "person": values.index.get_level_values(0),
            "group": values.index.get_level_values(1),
            "x": along if levels is None else along.codes,
            "y": values.to_numpy(),
        }
    )
    rows = rows.groupby(["group", "person", "x"], observed=True, as_index=False).mean()
    for k, (group, own) in enumerate(rows.groupby("group", observed=True)):
        colour, people = COLOURS[k % 6], own.groupby("person")
        faint = {"alpha": min(0.45, 4 / len(people) ** 0.7), "rasterized": len(rows) > MAX_POINTS}
        lines = [each[["x", "y"]].to_numpy() for _, each in people]
        ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.7, **faint))
        ax.scatter(own["x"], own["y"], 5, colour, linewidths=0, **faint)
        # With people's own levels removed, so that a missed visit does not bend the mean.
        design = own[["x"]] if levels is None else pd.get_dummies(own["x"], dtype=float)
        centred = design - design.groupby(own["person"]).transform("mean")
        fitted = design @ np.linalg.lstsq(centred, own["y"], rcond=1e-9)[0]
        mean = (fitted + np.mean(own["y"] - fitted)).groupby(own["x"]).mean()
        ax.plot(mean, color=colour if group else "black", linewidth=2, label=short(group, 16))
    if rows["group"].nunique() > 1:
        ax.legend(fontsize=7.5, handlelength=1)
    if levels is not None:
        turn = {"rotation": 45, "ha": "right"} if len("".join(map(str, levels))) > 18 else {}
        ax.set_xticks(range(len(levels)), [short(name, 16) for name in levels], **turn)  # type: ignore[arg-type]
    ax.set(xlabel=str(along.name), ylabel=label)
    ax.set_title(title, fontsize=9)
    return ax
