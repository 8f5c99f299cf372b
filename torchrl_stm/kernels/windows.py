"""Finds the distinct windows of a batch of images, on the CPU."""

import numpy as np

from torchrl_stm.kernels.numba_cache import cached_jit

_MULTIPLIER = 0x9E3779B97F4A7C15


@cached_jit()
def distinct_windows(images: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers the windows `images[n, places[p]]` by their contents, in order of first appearance.

    Contents are compared in full. The hash only says where to look.

    Args:
        images: `[N, S]` int32.
        places: `[P, K]` uint32, the elements of each window.

    Returns:
        The `[M, K]` distinct windows, and the `[N, P]` number of each window.
    """
    positions, size = places.shape
    bits = 1
    while 1 << bits < 2 * len(images) * positions:
        bits += 1
    buckets = np.full(1 << bits, -1, np.int32)
    windows = np.empty((len(images) * positions, size), np.int32)
    numbers = np.empty((len(images), positions), np.int32)
    count = 0
    for n in range(len(images)):
        image, before = images[n], images[max(n - 1, 0)]
        for p in range(positions):
            # Neighbours in a batch are mostly siblings, which agree almost everywhere.
            same = n > 0
            for k in range(size):
                if image[places[p, k]] != before[places[p, k]]:
                    same = False
                    break
            if same:
                numbers[n, p] = numbers[n - 1, p]
                continue
            key = np.uint64(0)
            for k in range(size):
                word = image[places[p, k]]
                windows[count, k] = word
                key = (key ^ (key >> np.uint64(29)) ^ np.uint64(word)) * np.uint64(_MULTIPLIER)
            bucket = np.int64(key >> np.uint64(64 - bits))
            while buckets[bucket] >= 0:
                seen, same = np.uint32(buckets[bucket]), True
                for k in range(size):
                    if windows[seen, k] != windows[count, k]:
                        same = False
                        break
                if same:
                    break
                bucket = (bucket + 1) & (len(buckets) - 1)
            if not same:
                buckets[bucket] = count
                count += 1
            numbers[n, p] = buckets[bucket]
    return windows[:count].copy(), numbers
