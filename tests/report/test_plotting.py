import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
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
    assert ax.images[0].get_array()[1, 0] == -0.2
    assert ax.format_coord(0, 1) == "a – c: -0.2"
    assert ax.collections[0].get_offsets().tolist() == [[1, 0]]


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
    assert ink[600:].any()
    assert not ink[:400].any()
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
    assert (box.min >= 0).all()
    assert (box.max <= figure.get_size_inches()).all()


@pytest.mark.parametrize("directed", [False, True])
def test_a_sorted_or_filtered_table_is_drawn_in_place(rng, directed):
    scans = rng.normal(size=(20, 100, 4))
    scans[:, 1:, 3] += 0.6 * (scans[:, :-1, 2] if directed else scans[:, 1:, 2])
    model = MixedEffectVAR() if directed else MixedEffectGGM()
    edges = model.fit([pd.DataFrame(scan, columns=list("dcba")) for scan in scans]).edges()
    for table in (edges.sort_values("p"), edges.nsmallest(1, "p")):
        values, names, is_directed = plotting.plot_matrix(table, list("xxyy")).cells.square
        assert names == list("dcba")
        assert is_directed == directed
        assert values[3, 2] > 0.4
        assert (values[2, 3] > 0.4) != directed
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
    for direction, in_view in zip("xyz", dots, strict=True):
        ax = display.axes[direction].ax
        shift = in_view.get_offsets() - ax.collections[0].get_offsets()
        assert np.allclose(shift, shift[0])
        corner = (ax.patches[0].get_transform() - ax.transData).transform(
            ax.patches[0].get_path().vertices[0]
        )
        assert np.abs(strokes - corner - shift[0]).sum(axis=1).min() < 1e-6
    tips = np.column_stack([arrows.X + arrows.U, arrows.Y + arrows.V])
    assert np.allclose(tips, [in_view.get_offsets()[1] for in_view in dots], atol=4)


def test_long_names_keep_the_part_that_tells_them_apart():
    names = [
        f"7Networks_{side}_DorsAttn_Post_Parietal_{k}" for side in ("LH", "RH") for k in (1, 2)
    ]
    names += [
        f"Superior Temporal Gyrus, {part} division of the left"
        for part in ("anterior", "posterior")
    ]
    shown = told_apart(names, 16)
    assert len(set(shown)) == 6
    assert max(map(len, shown)) <= 16
    assert ["LH" in shown[0], "RH" in shown[2], "ant" in shown[4], "pos" in shown[5]] == [True] * 4


def test_the_brain_lists_anatomical_names_legibly():
    names = [f"{side} Middle Temporal Gyrus, anterior division" for side in ("Left", "Right")]
    edges = pd.DataFrame({"source": names[:1], "target": names[1:], "effect": 0.3})
    places = pd.DataFrame([[-50, 0, -20], [50, 0, -20], [0, 0, 0]], [*names, "Pons"], list("xyz"))
    ax = Figure((7.2, 3.5)).subplots()
    plotting.plot_connectome(edges, places, significant=None, ax=ax)
    assert "2  R Middle Tempo. Gyrus anter. divis." in texts_of(ax)


def texts_of(ax):
    return {text.get_text() for axes in (ax, *ax.child_axes) for text in axes.texts}


def lines_of(ax):
    (lines,) = [c for c in ax.child_axes[0].collections if type(c).__name__ == "LineCollection"]
    return lines


def named_matrix(rng, size, symmetric=True):
    values, names = rng.normal(size=(size, size)), [f"R{k}" for k in range(size)]
    return pd.DataFrame(values + symmetric * values.T, names, names)


def test_edges_that_are_left_out_are_counted_on_the_figure(rng):
    matrix, places = named_matrix(rng, 22), rng.uniform(-40, 40, (22, 3))
    cut = plotting.plot_connectome(matrix, places, ax=Figure().subplots())
    whole = plotting.plot_connectome(matrix, places, max_edges=None, ax=Figure().subplots())
    assert "The 200 strongest of 231 edges" in texts_of(cut)
    assert len(lines_of(whole).get_segments()) == 3 * 231
    assert (
        "200 strongest"
        in plotting.plot_chord(matrix, ax=Figure().subplots()).child_axes[1].get_xlabel()
    )


def test_each_arrow_has_ends_of_its_own_and_both_are_named(rng):
    matrix = named_matrix(rng, 60, symmetric=False)
    ax = plotting.plot_chord(matrix, max_edges=120, ax=Figure((7.2, 7.2)).subplots())
    curves, (_, places, names, _) = np.array(lines_of(ax).get_segments()), ax.spots
    ends = np.concatenate([curves[:, 0], curves[:, -1]])
    assert len(np.unique(np.arctan2(*ends.T).round(6))) == 240
    assert set(names) <= texts_of(ax)
    sizes = matrix.abs().where(~np.eye(60, dtype=bool)).stack()
    tail, head = (names[np.argmax(places[0] @ end)] for end in curves[-1, [0, -1]])
    assert (head, tail) == sizes.idxmax()


def test_a_circle_takes_a_sub_network_an_order_colours_and_widths():
    table = EDGES.assign(significant=True, variance=[0.01, 0.5, 0.2])
    networks = {"a": "Default", "b": "Vis", "c": "Default"}
    ax = plotting.plot_chord(table, networks, regions=["Default"], ax=Figure().subplots())
    assert ax.spots.names == ["a", "c"]
    assert len(lines_of(ax).get_segments()) == 1
    options = {"order": list("cba"), "colours": {"Vis": "black"}, "width": "variance"}
    ax = plotting.plot_chord(table, networks, ax=Figure().subplots(), **options)
    ring = ax.child_axes[0].collections[0].get_facecolors()
    assert ax.spots.names == list("cba")
    assert list(map(to_hex, ring)) == ["#cd3e4e", "#000000", "#cd3e4e"]
    assert list(np.argsort(lines_of(ax).get_linewidths())) == [
        2,
        0,
        1,
    ]  # The weakest effect is first.


def test_clustering_puts_joined_regions_side_by_side():
    matrix = np.equal.outer(np.arange(8) % 2, np.arange(8) % 2) * 0.5
    names = plotting.plot_chord(matrix, order="cluster", ax=Figure().subplots()).spots.names
    assert len({name % 2 for name in names[:4]}) == 1


def test_a_block_whose_mean_does_not_move_is_not_left_white():
    table = pd.DataFrame({"source": list("aab"), "target": list("abb"), "t": [0.1, 4.2, -1]})
    table = table.assign(p_shift=[0.9, 0.001, 0.3], p_any=0.001, significant=[True, True, False])
    blue, red, *_ = plotting.plot_networks(table, ax=Figure().subplots()).collections
    for half in (blue, red):
        (triangle,) = half.get_paths()
        assert np.abs(triangle.vertices).max() == 0.5
