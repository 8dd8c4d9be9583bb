import time
from contextlib import closing

import pytest

from gapless.threads import ahead


@pytest.mark.parametrize("threads", [1, 3])
def test_results_come_in_order_and_little_is_done_ahead(threads):
    begun = []

    def work(number):
        begun.append(number)
        time.sleep(0.002 * (number % 3 == 0))
        return 1 / (7 - number)

    with closing(ahead(work, range(100), threads)) as results:
        assert [next(results) for _ in range(7)] == [1 / (7 - number) for number in range(7)]
        with pytest.raises(ZeroDivisionError):
            next(results)
    assert len(begun) <= 7 + threads
