"""The Mersenne Twister MT19937 of Matsumoto and Nishimura (1998), and uniform draws.

A state is an array of 625 uint32: 624 words, then the position of the next one to use. Kernels
named `fill_*` write one draw to each cell of `out`, and recycle their parameters.
"""

import numpy as np

from subsetreg.jit import reproducible, reproducible_step

WORDS = 624
_LAG = 397
_INSTEAD_OF_ZERO = 0.5 / (2**32 - 1)


def state_of(words: list[int] | np.ndarray) -> np.ndarray:
    """Make a state whose words are regenerated before their first use."""
    return np.append(words, WORDS).astype(np.uint32)


def seeded_state(seed: int) -> np.ndarray:
    """Make the state that R's set.seed(seed) leaves."""
    values = []
    for _ in range(51 + WORDS):
        seed = (69069 * seed + 1) % 2**32
        values.append(seed)
    return state_of(values[51:])


@reproducible_step
def _twist(word: int, following: int) -> int:
    joined = (np.int64(word) & 0x80000000) | (np.int64(following) & 0x7FFFFFFF)
    return int((joined >> 1) ^ (-(joined & 1) & 0x9908B0DF))


@reproducible_step
def regenerate(state: np.ndarray) -> None:
    """Replace the words by the next 624."""
    # The loop is split where its indices wrap around, so that each part can be vectorised.
    for i in range(WORDS - _LAG):
        state[i] = state[i + _LAG] ^ _twist(state[i], state[i + 1])
    for i in range(WORDS - _LAG, WORDS - 1):
        state[i] = state[i + _LAG - WORDS] ^ _twist(state[i], state[i + 1])
    state[WORDS - 1] = state[_LAG - 1] ^ _twist(state[WORDS - 1], state[0])


@reproducible_step
def tempered(stored: int) -> int:
    """Turn a word of the state into 32 random bits."""
    word = np.int64(stored)
    word ^= word >> 11
    word ^= (word << 7) & 0x9D2C5680
    word ^= (word << 15) & 0xEFC60000
    return int(word ^ (word >> 18))


@reproducible_step
def uniform(state: np.ndarray) -> float:
    """Draw a number strictly between 0 and 1."""
    position = np.int64(state[WORDS])
    if position >= WORDS:
        regenerate(state)
        position = np.int64(0)
    state[WORDS] = position + 1
    word = tempered(state[position])
    return word * 2.0**-32 if word else _INSTEAD_OF_ZERO


@reproducible
def fill_uniform(state: np.ndarray, out: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> None:
    for i in range(out.size):
        low = lows[i % lows.size]
        high = highs[i % highs.size]
        out[i] = low if low == high else low + (high - low) * uniform(state)
