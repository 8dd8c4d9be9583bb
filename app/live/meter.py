"""How often previews reach the user, and how old they are by then."""

import math
import statistics
import time
from collections import Counter, deque

import numpy as np

from gapless.tracking import Trace
from gapless.tracking.trace import ENOUGH_COVERED

_RECENT_S = 3.0


class Meter:
    """Counts previews as they are shown, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self._since_s = time.perf_counter()
        self._latencies_ms: Counter[int] = Counter()
        self._recent: deque[tuple[float, int]] = deque(maxlen=200)

    def count(self, exposed_at_s: float) -> None:
        """Count a preview, shown now, of a frame exposed at that `time.perf_counter()`."""
        now_s = time.perf_counter()
        latency_ms = round(1000 * (now_s - exposed_at_s))
        self._latencies_ms[latency_ms] += 1
        self._recent.append((now_s, latency_ms))

    def restart(self) -> None:
        """Begin the run's metrics afresh."""
        self._since_s = time.perf_counter()
        self._latencies_ms.clear()

    @property
    def previews(self) -> int:
        return self._latencies_ms.total()

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self._since_s

    @property
    def median_latency_ms(self) -> float:
        """0 before the first preview."""
        seen, half = 0, self.previews / 2
        for latency_ms, count in sorted(self._latencies_ms.items()):
            seen += count
            if seen > half:
                return float(latency_ms)
        return 0.0

    def recent(self) -> tuple[float, float]:
        """Previews a second, and their median latency in ms, over the last few seconds."""
        now_s = time.perf_counter()
        recent = [entry for entry in self._recent if now_s - entry[0] < _RECENT_S]
        if not recent:
            return 0.0, 0.0
        span_s = recent[-1][0] - recent[0][0]
        fps = (len(recent) - 1) / span_s if span_s else 1 / _RECENT_S
        return fps, statistics.median(latency_ms for _, latency_ms in recent)


def followed_metrics(trace: Trace, now_t_s: float) -> dict[str, float]:
    """Those of a followed animal; none once it has been lost for as long as its trace lasts."""
    if len(trace.times_s) < 2:
        return {}
    span_s, lost_s = float(np.ptp(trace.times_s)), max(now_t_s - trace.times_s[-1], 0)
    if lost_s > span_s:
        return {}
    present = span_s / (span_s + lost_s)
    rates = {
        "followed_fps": trace.rate_fps * present,
        "followed_share": trace.covered * present,
        "pump_rate_hz": trace.pump_rate_hz if trace.covered * present >= ENOUGH_COVERED else np.nan,
    }
    metrics = {name: round(float(rate), 2) for name, rate in rates.items() if math.isfinite(rate)}
    return metrics | {"followed_too_seldom": trace.too_seldom, "followed_in_contact": trace.touched}


def why_no_pump_rate(metrics: dict[str, float]) -> str:
    if metrics.get("followed_too_seldom"):
        return f"it was measured only {metrics['followed_fps']:.0f} times a second"
    if (share := metrics.get("followed_share", 1)) < ENOUGH_COVERED:
        return f"it was measured alone for only {share:.0%} of the time"
    return "its trace is too short"
