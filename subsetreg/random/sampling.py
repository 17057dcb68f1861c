"""Draws of positions, counted from 0, with or without replacement and weights."""

import numpy as np

from subsetreg.jit import reproducible
from subsetreg.random.twister import WORDS, regenerate, tempered, uniform


@reproducible
def fill_by_rounding(state: np.ndarray, out: np.ndarray, n: int, step: int) -> None:
    """Draw out[row, i] below n - step * i, as R did before version 3.6."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            limit = n - step * i
            u = uniform(state)
            if limit >= 2**31:
                u = (int(2.0**25 * u) + uniform(state)) / 2.0**25
            out[row, i] = min(int(limit * u), limit - 1)


@reproducible
def fill_by_rejection(state: np.ndarray, out: np.ndarray, n: int, step: int) -> None:
    """Draw out[row, i] below n - step * i, by taking random bits until they are small enough."""
    widest = 0
    while 1 << widest < n:
        widest += 1
    position = np.int64(state[WORDS])  # Kept out of memory while the loop runs.
    for row in range(out.shape[0]):
        # Invariant: `bits` is the fewest that can hold limit - 1.
        i = 0
        limit = n
        bits = widest
        while i < out.shape[1]:
            value = 0
            mask = (1 << bits) - 1
            for _ in range((bits >> 4) + 1):
                if position >= WORDS:
                    regenerate(state)
                    position = np.int64(0)
                value = (value << 16 | tempered(state[position]) >> 16) & mask
                position += 1
            # A rejected value is overwritten: a branch here could not be predicted.
            out[row, i] = value
            accepted = int(value < limit)
            i += accepted
            limit -= accepted * step
            if 2 * limit <= mask + 1:
                bits -= 1
    state[WORDS] = position


@reproducible
def take_from_pool(out: np.ndarray, pool: np.ndarray) -> None:
    """Turn each row of places in a shrinking pool, whose last item fills each gap, into items."""
    for row in range(out.shape[0]):
        for item in range(pool.size):
            pool[item] = item
        for i in range(out.shape[1]):
            place = out[row, i]
            out[row, i] = pool[place]
            pool[place] = pool[pool.size - 1 - i]


@reproducible
def fill_weighted(state: np.ndarray, out: np.ndarray, tree: np.ndarray, replace: bool) -> None:
    """Invert the cumulative weights at a uniform times their remaining total.

    The length of `tree` is a power of two, and its second half holds the weights. Node i becomes
    the sum of nodes 2i and 2i + 1, so a draw or a removal takes logarithmic time.
    """
    leaves = tree.size // 2
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    for i in range(out.size):
        node = 1
        target = uniform(state) * tree[1]
        while node < leaves:
            node *= 2
            # Rounding must never lead to a branch of weight 0.
            if tree[node + 1] > 0 and (target > tree[node] or tree[node] == 0):
                target -= tree[node]
                node += 1
        out[i] = node - leaves
        if not replace:
            tree[node] = 0.0
            while node > 1:
                node //= 2
                tree[node] = tree[2 * node] + tree[2 * node + 1]
