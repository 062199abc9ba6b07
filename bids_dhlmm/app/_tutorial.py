"""Download the tutorial's data: six sites of ABIDE, and the atlas of their series."""

import shutil
from pathlib import Path
from urllib.request import urlopen

from bids_dhlmm.errors import NoInput, is_full_disk
from bids_dhlmm.io.write._atomic import write_bytes

ABIDE = "https://s3.amazonaws.com/fcp-indi/data/Projects/ABIDE_Initiative"
SITES = ["OHSU", "PITT", "TRINITY", "UM_1", "USM", "YALE"]
PEOPLE, ATLAS, NAMES = "Phenotypic_V1_0b_preprocessed1.csv", "ho_roi_atlas.nii.gz", "ho_labels.csv"
#: ABIDE's atlas has two stray voxels of this label, which its list of names lacks.
STRAY_LABEL = b"\n3455,Unnamed\n"
#: In seconds.
PATIENCE = 60


def fetch_tutorial(folder: Path, url: str = ABIDE) -> int:
    """Put the files in ``folder``, and return the number of people who passed ABIDE's checks."""
    from nilearn.datasets import fetch_abide_pcp

    downloads = folder / ".downloads"  # After an interruption, nilearn goes on from what is here.
    downloads.mkdir(parents=True, exist_ok=True)
    try:
        options = {"band_pass_filtering": True, "derivatives": "rois_ho", "SITE_ID": SITES}
        fetch_abide_pcp(downloads, url=url, verbose=0, **options)
        for name, addition in ((ATLAS, b""), (NAMES, STRAY_LABEL)):
            with urlopen(f"{url}/Resources/{name}", timeout=PATIENCE) as response:
                write_bytes(folder / name, response.read() + addition)
    except OSError as error:
        if is_full_disk(error):
            raise
        raise NoInput(
            f"The tutorial's data could not be fetched from {url} ({type(error).__name__}). Check "
            "the network, and run the same command again: it goes on where it stopped."
        ) from None
    series = list(downloads.rglob("*_rois_ho.1D"))
    for file in (*series, *downloads.rglob(PEOPLE)):
        file.replace(folder / file.name)
    shutil.rmtree(downloads)
    return len(series)
