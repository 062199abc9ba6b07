"""Atlases whose files say more than their values do."""

import struct
from pathlib import Path

import numpy as np
import pytest

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.find._spaces import check_same_mesh
from bids_dhlmm.io.read._annotation import read_annotation
from bids_dhlmm.signal._atlas import load_atlas
from tests.files import put, save_image


def test_a_colour_table_with_gaps_keeps_each_name_with_its_parcel(tmp_path):
    def word(text):
        return struct.pack(">i", len(text) + 1) + text.encode() + b"\0"

    table, labels = {0: "unknown", 2: "cuneus", 5: "insula"}, [5, 2, 0, 5]
    vertices = [number for vertex, label in enumerate(labels) for number in (vertex, 10 + label)]
    content = struct.pack(">12i", 4, *vertices, 1, -2, 6) + word("lut") + struct.pack(">i", 3)
    for index, name in table.items():
        content += struct.pack(">i", index) + word(name) + struct.pack(">4i", 10 + index, 0, 0, 0)
    vertex_labels, names = read_annotation(put(tmp_path / "lh.a.annot", content))
    assert vertex_labels.tolist() == labels
    assert names == table


def test_maps_are_named_by_their_label_map_and_keep_their_networks(tmp_path):
    maps = np.broadcast_to(np.eye(3, dtype="f4"), (2, 2, 3, 3))
    path = save_image(tmp_path / "atlas-A_probseg.nii.gz", maps)
    put(tmp_path / "atlas-A_probseg.json", {"LabelMap": ["c", "a", "b"]})
    table = put(tmp_path / "atlas-A_dseg.tsv", "index\tname\tnetwork\n1\ta\tA\n2\tb\tB\n3\tc\tC\n")
    regions = load_atlas(path, table).regions
    assert regions[["name", "network"]].sum().tolist() == ["cab", "CAB"]


def test_labels_on_another_mesh_of_the_same_size_are_refused():
    run = Path("sub-1_hemi-L_space-fsaverage_bold.func.gii")
    check_same_mesh(Path("tpl-fsaverage_hemi-L_dseg.label.gii"), run)
    with pytest.raises(BadData, match=r"fsLR, but .* on fsaverage"):
        check_same_mesh(Path("Q1.L.aparc.164k_fs_LR.label.gii"), run)
