"""Say how small and how large a problem may be, and the memory that a fit takes."""

MIN_SUBJECTS = 5
FEW_SUBJECTS = 20
MAX_REGIONS = 2_000
MAX_SUBJECTS = 100_000
MAX_FRAMES = 200_000
#: A matrix cannot have come from fewer frames.
FEWEST_MATRIX_FRAMES = 10
#: In one run.
MAX_EVENTS, MAX_CONDITIONS = 100_000, 1_000
#: Files that go through the tolerant reader: a time series, a table, and JSON or YAML.
MAX_TEXT_MB, MAX_TABLE_MB, MAX_MAPPING_MB = 250, 50, 20
#: What a MATLAB, NumPy, HDF5 or GIFTI file may unpack to.
MAX_ARRAY_MB = 1000
#: The cells of a table with named columns.
MAX_CELLS = 10_000_000

#: From this many regions, the fit's rows are in single precision.
SINGLE_COLUMNS = 64
#: On disk: the values that are read at a time, and the most regions that they serve.
PART_VALUES, MOST_PER_PASS = 2**23, 128
#: The interpreter, the libraries and the report.
BASE_MB = 450
#: Arrays of subjects × regions × regions that are alive at the fit's peak.
_TENSORS = {"ggm": 4, "mevar": 8}
#: Copies of the time series: as read, centred and scaled; the VAR also has lags and halves.
_SERIES = {"ggm": 4, "mevar": 8}


def memory_mb(
    model: str, n_subjects: int, n_regions: int, total_frames: int, n_threads: int = 1
) -> float:
    """Return an upper estimate of one process's peak memory while fitting, in MB."""
    shared = _TENSORS[model] * n_subjects * n_regions**2 + _SERIES[model] * total_frames * n_regions
    per_thread = 30 * n_regions**2 + 250 * n_subjects * n_regions
    return BASE_MB + 8 * (shared + n_threads * per_thread) / 1e6


def tile_width(n_subjects: int, n_regions: int) -> int:
    """Return how many rows of the Gram matrices to form at a time, for BLAS and the cache.

    It depends on the problem alone, so that a memory budget cannot change a digit of the result.
    """
    return min(max(2**22 // (n_subjects * n_regions), 8), 112, n_regions)


def part_size(n_regions: int) -> int:
    """Return how many subjects are read from disk at a time. The kernels take them in fours."""
    return 4 * max(PART_VALUES // n_regions**2 // 4, 1)


def regions_per_pass(
    model: str, n_subjects: int, n_regions: int, n_threads: int, limit_mb: float
) -> int:
    """Return how many regions' regressions can share a pass over the disk within ``limit_mb``."""
    itemsize, table = 4 if n_regions >= SINGLE_COLUMNS else 8, n_subjects * n_regions
    part = min(part_size(n_regions), n_subjects) * n_regions**2 * itemsize
    finishing = max(24 * table * itemsize, part) + 240 * n_regions**2
    taken = _shared_bytes(n_subjects, n_regions) + 2 * part + n_threads * finishing
    region = itemsize * (16 * n_regions**2 + (6 if model == "mevar" else 2) * table)
    return int(min(max(((limit_mb - BASE_MB) * 1e6 - taken) / region, 1), MOST_PER_PASS))


def _shared_bytes(n_subjects: int, n_regions: int) -> int:
    return 600 * n_regions**2 + 20_000 * n_subjects


def tiled_memory_mb(
    model: str, n_subjects: int, n_regions: int, n_threads: int = 1, raised: int | None = None
) -> float:
    """Return an upper estimate of the peak memory with the large arrays on disk, in MB.

    ``raised`` is the most weights that one region's regression changes: by default, a guess.
    """
    raised = n_regions // 8 if raised is None else raised
    rows = raised * (2 if model == "mevar" else 1) + 3 * tile_width(n_subjects, n_regions) + 24
    tile = n_subjects * n_regions * rows * (4 if n_regions >= SINGLE_COLUMNS else 8)
    buffers = min(100 * n_subjects * n_regions**2, 1e8)
    shared = _shared_bytes(n_subjects, n_regions)
    return BASE_MB + (shared + max(buffers, n_threads * (tile + 240 * n_regions**2))) / 1e6


def disk_mb(model: str, n_subjects: int, n_regions: int, total_frames: int) -> float:
    """Return an upper estimate of the work folder's peak size for such a fit, in MB."""
    tensors = (8 if model == "ggm" else 15) * n_subjects * n_regions**2
    return 8 * (tensors + 4 * total_frames * n_regions) / 1e6
