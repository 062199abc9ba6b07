import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from bids_dhlmm import MixedEffectGGM, MixedEffectVAR, plotting
from bids_dhlmm.plotting._style import told_apart

EDGES = pd.DataFrame(
    {"source": list("aab"), "target": list("bcc"), "effect": [0.3, -0.2, 0.1]}
).assign(significant=[False, True, False])
PLACES = [[-40, -20, 50], [40, -20, 50], [0, 50, 0]]


def test_a_matrix_is_ordered_by_network_and_marks_what_is_significant():
    ax = Figure().subplots()
    assert plotting.plot_matrix(EDGES, ["x", "y", "x"], significant="significant", ax=ax) is ax
    assert ax.images[0].get_array()[1, 0] == -0.2 and ax.format_coord(0, 1) == "a – c: -0.2"
    assert sorted(ax.collections[0].get_offsets().tolist()) == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    "draw",
    [
        lambda ax: plotting.plot_connectome(EDGES, PLACES, ax=ax),
        lambda ax: plotting.plot_regions([1, 2, 3], PLACES, ax=ax),
        lambda ax: plotting.plot_chord(EDGES, ax=ax),
    ],
    ids=["connectome", "regions", "chord"],
)
def test_other_libraries_draw_only_in_the_axes_given(draw):
    figure, before = Figure((10, 4), layout="constrained"), dict(matplotlib.rcParams.copy())
    empty, ax = figure.subplots(1, 2)
    empty.axis("off")
    assert draw(ax) is ax
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    ink = (np.asarray(canvas.buffer_rgba())[:, :, :3] < 250).any(axis=(0, 2))
    assert ink[600:].any() and not ink[:400].any()
    assert matplotlib.rcParams["savefig.bbox"] == before["savefig.bbox"]


@pytest.mark.parametrize("draw", [plotting.plot_matrix, plotting.plot_networks])
@pytest.mark.parametrize("letters", [4, 10, 16, 22])
def test_names_stay_inside_a_new_figure(draw, letters):
    matplotlib.use("agg")
    sources, targets = ([f"{'n' * letters}{k}" for k in end] for end in np.triu_indices(8))
    table = pd.DataFrame({"source": sources, "target": targets, "effect": np.linspace(-1, 1, 36)})
    figure = draw(table).figure
    figure.canvas.draw()
    box = figure.get_tightbbox()
    pyplot.close(figure)
    assert (box.min >= 0).all() and (box.max <= figure.get_size_inches()).all()


@pytest.mark.parametrize("directed", [False, True])
def test_a_sorted_or_filtered_table_is_drawn_in_place(rng, directed):
    scans = rng.normal(size=(20, 100, 4))
    scans[:, 1:, 3] += 0.6 * (scans[:, :-1, 2] if directed else scans[:, 1:, 2])
    model = MixedEffectVAR() if directed else MixedEffectGGM()
    edges = model.fit([pd.DataFrame(scan, columns=list("dcba")) for scan in scans]).edges()
    for table in (edges.sort_values("p"), edges.nsmallest(1, "p")):
        values, names, is_directed = plotting.plot_matrix(table, list("xxyy")).cells.square
        assert names == list("dcba") and is_directed == directed
        assert values[3, 2] > 0.4 and (values[2, 3] > 0.4) != directed
    edges.attrs.clear()
    with pytest.warns(UserWarning, match="in what order"):
        plotting.plot_matrix(edges.sort_values("p"), list("xxyy"))


def test_regions_lie_where_nilearn_puts_them_and_arrows_end_at_their_targets():
    from nilearn.plotting import plot_glass_brain

    places = np.array([[-40.0, -20, 50], [30, 45, -5]])
    (brains, _) = plotting.plot_connectome(
        [[0, 0], [0.3, 0]], places, ax=Figure().subplots()
    ).child_axes
    outline, arrows, *dots = brains.collections
    strokes = np.vstack([path.vertices for path in outline.get_paths()])
    display = plot_glass_brain(None, axes=Figure().subplots(), colorbar=False)
    display.add_markers(places)
    for direction, own in zip("xyz", dots, strict=True):
        ax = display.axes[direction].ax
        shift = own.get_offsets() - ax.collections[0].get_offsets()
        assert np.allclose(shift, shift[0])
        corner = (ax.patches[0].get_transform() - ax.transData).transform(
            ax.patches[0].get_path().vertices[0]
        )
        assert np.abs(strokes - corner - shift[0]).sum(axis=1).min() < 1e-6
    tips = np.column_stack([arrows.X + arrows.U, arrows.Y + arrows.V])
    assert np.allclose(tips, [own.get_offsets()[1] for own in dots])


def test_long_names_keep_the_part_that_tells_them_apart():
    names = [
        f"7Networks_{side}_DorsAttn_Post_Parietal_{k}" for side in ("LH", "RH") for k in (1, 2)
    ]
    names += [
        f"Superior Temporal Gyrus, {part} division of the left"
        for part in ("anterior", "posterior")
    ]
    shown = told_apart(names, 16)
    assert len(set(shown)) == 6 and max(map(len, shown)) <= 16
    assert ["LH" in shown[0], "RH" in shown[2], "ant" in shown[4], "pos" in shown[5]] == [True] * 4
