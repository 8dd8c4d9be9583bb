"""What a camera says of its own images: their count, and the time on its clock."""

import math

_DRIFT = 2e-4  # by which a camera's clock may run slower than the computer's
_LONGEST_WRAPPED_GAP = 64


class Counter:
    """Turns a counter that may begin anywhere and wrap into serial numbers that rise from 0."""

    def __init__(self) -> None:
        self.last: int | None = None
        self._serial = 0

    def follow(self, count: int, if_first: int = 0) -> tuple[int, bool]:
        """The image's serial number, and whether that is certain. A bad count raises ValueError.

        At a wrap it is not: some counters pass over 0, and not all end at a power of two.
        """
        last, self.last = self.last, count
        if last is None or count > last:
            self._serial = if_first if last is None else self._serial + count - last
            return self._serial, True
        if count > last - max(2, abs(last) // 2):
            raise ValueError(f"from {last} to {count}")
        to_the_end = -(last + 1) % 2 ** last.bit_length()
        gap = to_the_end + max(count - 1, 0)
        self._serial += 1 + (gap if count >= 0 and gap < _LONGEST_WRAPPED_GAP else 0)
        return self._serial, False


class Clock:
    """Puts a camera's clock on the computer's, which takes the transfer's jitter out of its times.

    The image that was quickest to arrive gives the difference between the two.
    """

    def __init__(self) -> None:
        self._ahead_s, self._last_s = math.inf, -math.inf

    def time_s(self, own_s: float, arrived_s: float) -> float:
        if own_s <= self._last_s:  # it was reset, has wrapped, or does not run
            self._ahead_s = math.inf
        slack_s = _DRIFT * abs(own_s - self._last_s)
        self._ahead_s, self._last_s = min(self._ahead_s + slack_s, arrived_s - own_s), own_s
        return own_s + self._ahead_s
