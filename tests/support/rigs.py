"""When the images of cameras on one trigger arrive, in simulated time."""

from types import SimpleNamespace

import numpy as np

from gapless.drivers.streaming.alignment import Aligner

WINDOW = 27  # frames that can wait at full size


def random_rig(seed, *, faulty, pulses=130):
    """Each camera's arrivals as (time, label, serial, pulse), and the cameras that miss pulses."""
    rng = np.random.default_rng(seed)
    period_s = 1 / rng.choice([30, 60, 100, 120])
    rig = SimpleNamespace(arrivals=[], dropping=set(), pulses=pulses)
    rig.labels = [f"C{n}" for n in range(rng.integers(2, 6))]
    rig.expected_s = period_s * rng.choice([1, 1, 1.0002, 0.97, 0.5])
    rig.triggered = bool(rng.integers(2))
    shared_clump, freeze_at = rng.choice([0, 0, 0, 3, 5]), rng.uniform(20, 3 * pulses)
    freeze = rng.uniform(1, 20)
    for index, label in enumerate(rig.labels):
        seen = np.arange(pulses)
        if faulty:
            # If every camera lost its first images, nothing could show it.
            safe = seen < (10 if index == 0 else 0)
            dropped = (rng.random(pulses) < rng.choice([0, 0.01, 0.02])) & ~safe
            dropped |= np.roll(dropped, 1) & (rng.random(pulses) < 0.3) & ~safe
            dropped[: rng.choice([0, 0, 0, 1, 3, 40]) if index else 0] = True  # armed late
            seen = seen[~dropped]
            rig.dropping |= {label} if dropped.any() else set()
        clump = shared_clump or rng.choice([1, 1, 2, 4])
        phase = 0 if shared_clump else rng.integers(clump)
        times = seen + (phase - seen) % clump + rng.uniform(0, 0.2)
        times += rng.uniform(0, rng.choice([0.02, 0.15, 0.3]), len(seen))
        times += (rng.random(len(seen)) < 0.01) * rng.uniform(0, 6, len(seen))
        times[(times > freeze_at) & (times < freeze_at + freeze)] = freeze_at + freeze
        times = 7 + np.maximum.accumulate(times) * period_s
        rig.arrivals += [(t_s, label, n, int(seen[n])) for n, t_s in enumerate(times.tolist())]
    rig.arrivals.sort()
    return rig


def aligned(rig, certain=False):
    """The pulse of each camera's image in each frame, and the cameras that were warned of."""
    frames, accused = {}, set()

    def deliver(label, number, t_s, pulse):
        frames.setdefault(number, {}).setdefault(label, pulse)

    aligner = Aligner(
        rig.labels,
        rig.expected_s,
        deliver,
        lambda label, _: accused.add(label),
        window=WINDOW,
        from_first_pulse=rig.triggered,
    )
    for t_s, label, serial, pulse in rig.arrivals:
        aligner.add(label, serial, t_s, pulse, certain)
    return frames, accused
