"""What a run's sidecars say of when its frames were taken, and of how they were filtered."""

from collections.abc import Mapping
from typing import Any

#: The keys under which HALFpipe and giga_connectome count the frames that they cut from the start.
_DROPPED = ("DummyScans", "NumberOfVolumesDiscardedByNonsteadyStatesDetector")


def clock(metadata: Mapping[str, Any], tr: float | None, cut: bool = True) -> dict[str, Any]:
    """Fields of a ``Run``. ``cut`` is false for a tool that keeps every frame."""
    dropped = sum(_number(metadata.get(key)) or 0 for key in _DROPPED) * cut
    return {
        "start_time": (_number(metadata.get("StartTime")) or 0) + dropped * (tr or 0),
        "band": _band(metadata),
        "responses_removed": "TaskResponses" in metadata,
    }


def _band(metadata: Mapping[str, Any]) -> tuple[float | None, float | None] | None:
    """The cut-offs of the high-pass and the low-pass filter, in Hz."""
    ours = metadata.get("Settings") if "RegionsNamed" in metadata else None
    halfpipe = _within(metadata, "Setting", "BandpassFilter")
    xcpd = _within(metadata, "SoftwareFilters", "Bandpass filter")
    xcpd = xcpd or _within(metadata, "SoftwareFilters", "High-pass filter") | _within(
        metadata, "SoftwareFilters", "Low-pass filter"
    )
    widths = [_number(halfpipe.get(key)) for key in ("HighPassWidth", "LowPassWidth")]
    for high, low in (
        [_number(_within(ours).get(key)) for key in ("high_pass", "low_pass")],
        [_number(xcpd.get(f"{side}-pass cutoff (Hz)")) for side in ("High", "Low")],
        [_number(halfpipe.get(key)) for key in ("Low", "High")],
        [width and 1 / width for width in widths],
    ):
        if high or low:
            return high, low
    return None


def _within(content: Any, *keys: str) -> dict[str, Any]:
    for key in keys:
        content = content.get(key) if isinstance(content, Mapping) else None
    return dict(content) if isinstance(content, Mapping) else {}


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e9 else None
