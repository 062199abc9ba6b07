"""How small and how large a problem may be, and the memory that a fit takes."""

MIN_SUBJECTS = 5
FEW_SUBJECTS = 20
MAX_REGIONS = 2_000
MAX_SUBJECTS = 100_000
MAX_FRAMES = 200_000

#: The interpreter and the libraries.
BASE_MB = 450
#: Arrays of subjects × regions × regions that are alive at the fit's peak.
_TENSORS = {"ggm": 4, "mevar": 8}
#: Copies of the time series: as read, centred and scaled; the VAR also has lags and halves.
_SERIES = {"ggm": 4, "mevar": 8}


def memory_mb(
    model: str, n_subjects: int, n_regions: int, total_frames: int, n_threads: int = 1
) -> float:
    """An upper estimate of one process's peak memory while fitting, in MB."""
    shared = _TENSORS[model] * n_subjects * n_regions**2 + _SERIES[model] * total_frames * n_regions
    per_thread = 30 * n_regions**2 + 250 * n_subjects * n_regions
    return BASE_MB + 8 * (shared + n_threads * per_thread) / 1e6


def tile_width(n_subjects: int, n_regions: int) -> int:
    """Rows of every subject's Gram matrix to form at a time: enough for BLAS, few for the cache.

    It depends on the problem alone, so that a memory budget cannot change a digit of the result.
    """
    return min(max(2**22 // (n_subjects * n_regions), 8), 32, n_regions)
