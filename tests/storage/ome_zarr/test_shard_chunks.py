import numpy as np
import pytest

from gapless.storage.ome_zarr.shards import Shard, ShardedArray


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("length", [8, 200, 1001, 784 * 1024, 784 * 1024 + 4])
@pytest.mark.parametrize("lit_share", [0.1, 1])
def test_counts_come_back_whatever_blocks_blosc_makes_of_them(tmp_path, dtype, length, lit_share):
    """It does not shuffle a block of odd size, and stores pure noise as it is."""
    rng = np.random.default_rng(0)
    counts = rng.integers(np.iinfo(dtype).max + 1, size=length, dtype=dtype)
    counts[int(lit_share * length) :] %= 8
    array = ShardedArray(tmp_path, ("t", "x"), (length,), (length,), np.dtype(dtype), "bitshuffle")
    array.shard_path(0).write_bytes(b"".join(array.assemble([0], [array.encode(counts)])))
    with Shard(array, 0) as shard:
        shard.decode(0, found := np.empty_like(counts))
    np.testing.assert_array_equal(found, counts)
