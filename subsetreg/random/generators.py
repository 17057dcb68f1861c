"""The kernels of R's generators: the Mersenne Twister, its distributions and its samplers.

A state is an array of 625 uint32: 624 words, then the position of the next one to use. Kernels
named `fill_*` write one draw to each cell of `out`, and recycle their parameters.
"""

import math

import numpy as np

from subsetreg.jit import reproducible, reproducible_step

WORDS = 624
_LAG = 397
_INSTEAD_OF_ZERO = 0.5 / (2**32 - 1)

_LOG_2 = math.log(2)
# Partial sums of the series of exp(log 2) - 1. The last is exactly 1, which ends every search.
_SUMS = np.append(np.cumsum([_LOG_2**k / math.factorial(k) for k in range(1, 16)]), 1.0)

# Numerator and denominator of each rational approximation, highest power first.
# fmt: off
_CENTRE = (
    (2.5090809287301226727e3, 3.3430575583588128105e4, 6.7265770927008700853e4,
     4.5921953931549871457e4, 1.3731693765509461125e4, 1.9715909503065514427e3,
     1.3314166789178437745e2, 3.3871328727963666080),
    (5.2264952788528545610e3, 2.8729085735721942674e4, 3.9307895800092710610e4,
     2.1213794301586595867e4, 5.3941960214247511077e3, 6.8718700749205790830e2,
     4.2313330701600911252e1, 1.0),
)
_TAIL = (
    (7.74545014278341407640e-4, 2.27238449892691845833e-2, 2.41780725177450611770e-1,
     1.27045825245236838258, 3.64784832476320460504, 5.76949722146069140550,
     4.63033784615654529590, 1.42343711074968357734),
    (1.05075007164441684324e-9, 5.47593808499534494600e-4, 1.51986665636164571966e-2,
     1.48103976427480074590e-1, 6.89767334985100004550e-1, 1.67638483018380384940,
     2.05319162663775882187, 1.0),
)
_FAR_TAIL = (
    (2.01033439929228813265e-7, 2.71155556874348757815e-5, 1.24266094738807843860e-3,
     2.65321895265761230930e-2, 2.96560571828504891230e-1, 1.78482653991729133580,
     5.46378491116411436990, 6.65790464350110377720),
    (2.04426310338993978564e-15, 1.42151175831644588870e-7, 1.84631831751005468180e-5,
     7.86869131145613259100e-4, 1.48753612908506148525e-2, 1.36929880922735805310e-1,
     5.99832206555887937690e-1, 1.0),
)

# The rounded constants decide which proposals are accepted: more digits would change the stream.
_Q = (2.424e-4, 2.4511e-4, -7.388e-5, 0.00144121, 0.00801191, 0.02083148, 0.04166669)
_GAMMA_SERIES = (0.1233795, -0.1367177, 0.1423657, -0.1662921, 0.2000062, -0.250003, 0.3333333)
_ROOT_32 = 5.656854
_LEAST_T = -0.71874483771719

_POISSON_SERIES = (
    0.125006,
    -0.1384794,
    0.1421878,
    -0.1661269,
    0.2000118,
    -0.2500068,
    0.3333333,
    -0.5,
)
_FACTORIALS = tuple(float(math.factorial(k)) for k in range(10))
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)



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



@reproducible_step
def exponential(state: np.ndarray) -> float:
    """Draw an exponential of mean 1."""
    # Each leading zero bit of u adds log 2; the bits after the first 1 give the remainder.
    whole = 0.0
    u = 2 * uniform(state)
    while u <= 1:
        whole += _LOG_2
        u *= 2
    u -= 1
    if u <= _LOG_2:
        return whole + u
    k = 0
    least = uniform(state)
    while u > _SUMS[k]:
        k += 1
        least = min(least, uniform(state))
    return whole + least * _LOG_2

# fmt: on


@reproducible_step
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial by Horner's rule. The highest power comes first."""
    total = coefficients[0]
    for i in range(1, len(coefficients)):
        total = total * x + coefficients[i]
    return total


@reproducible_step
def normal(state: np.ndarray) -> float:
    """Draw a standard normal. One uniform has too few digits for the tails, so two are joined."""
    leading = math.floor(2.0**27 * uniform(state))
    p = (leading + uniform(state)) / 2.0**27
    q = p - 0.5
    if abs(q) <= 0.425:
        r = 0.180625 - q * q
        return q * polynomial(_CENTRE[0], r) / polynomial(_CENTRE[1], r)
    r = math.sqrt(-math.log(p if q < 0 else 1 - p))
    if r <= 5:
        z = polynomial(_TAIL[0], r - 1.6) / polynomial(_TAIL[1], r - 1.6)
    else:
        z = polynomial(_FAR_TAIL[0], r - 5) / polynomial(_FAR_TAIL[1], r - 5)
    return -z if q < 0 else z


@reproducible
def fill_normal(state: np.ndarray, out: np.ndarray, means: np.ndarray, sds: np.ndarray) -> None:
    for i in range(out.size):
        mean = means[i % means.size]
        sd = sds[i % sds.size]
        out[i] = mean if sd == 0 else mean + sd * normal(state)


@reproducible_step
def _below_one(state: np.ndarray, shape: float) -> float:
    """GS: reject from a power law below 1 and an exponential above."""
    b = 1 + math.exp(-1) * shape
    while True:
        p = b * uniform(state)
        if p >= 1:
            x = -math.log((b - p) / shape)
            bar = (1 - shape) * math.log(x)
        else:
            x = bar = math.exp(math.log(p) / shape)
        if exponential(state) >= bar:
            return x


@reproducible_step
def _log_quotient(t: float, s: float, s2: float, q0: float) -> float:
    """Return the logarithm of the density of t over the normal density."""
    v = t / (s + s)
    if abs(v) <= 0.25:
        return q0 + 0.5 * t * t * polynomial(_GAMMA_SERIES, v) * v
    return q0 - s * t + 0.25 * t * t + (s2 + s2) * math.log(1 + v)


@reproducible_step
def _from_one(state: np.ndarray, shape: float) -> float:
    """GD: the draw is (s + t/2)², where t is nearly normal."""
    s2 = shape - 0.5
    s = math.sqrt(s2)
    t = normal(state)
    x = s + 0.5 * t
    if t >= 0:
        return x * x
    u = uniform(state)
    if (_ROOT_32 - 12 * s) * u <= t * t * t:
        return x * x
    r = 1 / shape
    q0 = polynomial(_Q, r) * r
    if x > 0 and math.log(1 - u) <= _log_quotient(t, s, s2, q0):
        return x * x

    # What the normal leaves over is drawn by rejection from a Laplace hat centred at b.
    if shape <= 3.686:
        b = 0.463 + s + 0.178 * s2
        sigma = 1.235
        c = 0.195 / s - 0.079 + 0.16 * s
    elif shape <= 13.022:
        b = 1.654 + 0.0076 * s2
        sigma = 1.68 / s + 0.275
        c = 0.062 / s + 0.024
    else:
        b = 1.77
        sigma = 0.75
        c = 0.1515 / s
    while True:
        e = exponential(state)
        u = 2 * uniform(state) - 1
        t = b + math.copysign(sigma * e, u)
        if t >= _LEAST_T:
            q = _log_quotient(t, s, s2, q0)
            if q > 0 and c * abs(u) <= math.expm1(q) * math.exp(e - 0.5 * t * t):
                x = s + 0.5 * t
                return x * x


@reproducible
def fill_gamma(state: np.ndarray, out: np.ndarray, shapes: np.ndarray, scales: np.ndarray) -> None:
    for i in range(out.size):
        shape = shapes[i % shapes.size]
        scale = scales[i % scales.size]
        if shape == 0 or scale == 0:
            out[i] = 0.0
        elif shape < 1:
            out[i] = scale * _below_one(state, shape)
        else:
            out[i] = scale * _from_one(state, shape)


@reproducible_step
def _binomial_by_inversion(state: np.ndarray, n: float, p: float) -> int:
    """BINV: take probabilities from a uniform until it is used up; start again far in the tail."""
    q = 1 - p
    odds = p / q
    g = odds * (n + 1)
    none = q if n == 1 else q**n
    while True:
        u = uniform(state)
        term = none
        for y in range(112):
            if u < term:
                return y
            u -= term
            term *= g / (y + 1) - odds


@reproducible_step
def _stirling(x: float) -> float:
    """Return the remainder of Stirling's formula."""
    x2 = x * x
    return (13860 - (462 - (132 - (99 - 140 / x2) / x2) / x2) / x2) / x / 166320


@reproducible_step
def _is_accepted(v: float, y: int, mode: int, n: float, p: float) -> bool:
    """Return whether v is at most the probability of y over that of the mode."""
    q = 1 - p
    variance = n * p * q
    k = abs(y - mode)
    if k <= 20 or k >= variance / 2 - 1:
        odds = p / q
        g = odds * (n + 1)
        ratio = 1.0
        for i in range(mode + 1, y + 1):
            ratio *= g / i - odds
        for i in range(y + 1, mode + 1):
            ratio /= g / i - odds
        return v <= ratio

    # The ratio's logarithm is within rho of the normal's, which settles most cases.
    rho = (k / variance) * ((k * (k / 3 + 0.625) + 1 / 6) / variance + 0.5)
    t = -k * k / (2 * variance)
    log_v = math.log(v)
    if abs(log_v - t) > rho:
        return log_v < t
    x1 = y + 1.0
    f1 = mode + 1.0
    z = n + 1 - mode
    w = n - y + 1
    return log_v <= (
        (mode + 0.5) * math.log(f1 / x1)
        + (n - mode + 0.5) * math.log(z / w)
        + (y - mode) * math.log(w * p / (x1 * q))
        + _stirling(f1)
        + _stirling(z)
        + _stirling(x1)
        + _stirling(w)
    )


@reproducible_step
def _by_rejection(state: np.ndarray, n: float, p: float) -> int:
    """BTPE: the hat is a triangle, two parallelograms and two exponential tails."""
    q = 1 - p
    peak = n * p + p
    mode = int(peak)
    p1 = int(2.195 * math.sqrt(n * p * q) - 4.6 * q) + 0.5
    middle = mode + 0.5
    left, right = middle - p1, middle + p1
    c = 0.134 + 20.5 / (15.3 + mode)
    a = (peak - left) / (peak - left * p)
    left_rate = a * (1 + 0.5 * a)
    a = (right - peak) / (right * q)
    right_rate = a * (1 + 0.5 * a)
    # p1 to p4 are the cumulative areas of the hat's parts.
    p2 = p1 * (1 + c + c)
    p3 = p2 + c / left_rate
    p4 = p3 + c / right_rate
    while True:
        u = uniform(state) * p4
        v = uniform(state)
        if u <= p1:
            return int(middle - p1 * v + u)
        if u <= p2:
            x = left + (u - p1) / c
            v = v * c + 1 - abs(middle - x) / p1
        elif u <= p3:
            x = left + math.log(v) / left_rate
            v = v * (u - p2) * left_rate
        else:
            x = right - math.log(v) / right_rate
            v = v * (u - p3) * right_rate
        y = int(x)
        if 0 <= y <= n and 0 < v <= 1 and _is_accepted(v, y, mode, n, p):
            return y


@reproducible
def fill_binomial(state: np.ndarray, out: np.ndarray, sizes: np.ndarray, probs: np.ndarray) -> None:
    for i in range(out.size):
        n = sizes[i % sizes.size]
        prob = probs[i % probs.size]
        p = min(prob, 1 - prob)
        if n == 0 or p == 0:
            rarer = 0
        elif n * p < 30:
            rarer = _binomial_by_inversion(state, n, p)
        else:
            rarer = _by_rejection(state, n, p)
        out[i] = n - rarer if prob > 0.5 else rarer


@reproducible_step
def _poisson_by_inversion(state: np.ndarray, mu: float) -> float:
    """Add up probabilities until they reach a uniform; start again past 35."""
    while True:
        u = uniform(state)
        total = term = math.exp(-mu)
        for k in range(36):
            if u <= total:
                return float(k)
            term *= mu / (k + 1)
            total += term


@reproducible_step
def _probabilities(k: float, mu: float, s: float) -> tuple[float, float, float, float]:
    """Procedure F: k has probability py exp(px), and fy exp(fx) under the discrete normal."""
    gap = mu - k
    if k < 10:
        px = -mu
        py = mu**k / _FACTORIALS[int(k)]
    else:
        delta = 1 / 12 / k
        delta -= 4.8 * delta * delta * delta
        v = gap / k
        px = (
            k * v * v * polynomial(_POISSON_SERIES, v)
            if abs(v) <= 0.25
            else k * math.log(1 + v) - gap
        )
        px -= delta
        py = _NORMAL_PEAK / math.sqrt(k)

    b1 = 1 / 24 / mu
    b2 = 0.3 * b1 * b1
    c3 = b1 * b2 / 7
    c2 = b2 - 15 * c3
    c1 = b1 - 6 * b2 + 45 * c3
    c0 = 1 - b1 + 3 * b2 - 15 * c3
    x = (0.5 - gap) / s
    x *= x
    return px, py, -0.5 * x, _NORMAL_PEAK / s * (((c3 * x + c2) * x + c1) * x + c0)


@reproducible_step
def _from_normal(state: np.ndarray, mu: float) -> float:
    """Round a normal down, and replace the few that are rejected by draws under a Laplace hat."""
    s = math.sqrt(mu)
    k = float(math.floor(mu + s * normal(state)))
    if k >= math.floor(mu - 1.1484):
        return k
    if k >= 0:
        gap = mu - k
        u = uniform(state)
        if 6 * mu * mu * u >= gap * gap * gap:
            return k
        px, py, fx, fy = _probabilities(k, mu, s)
        if fy - u * fy <= py * math.exp(px - fx):
            return k
    while True:
        e = exponential(state)
        u = 2 * uniform(state) - 1
        t = 1.8 + math.copysign(e, u)
        if t > -0.6744:
            k = float(math.floor(mu + s * t))
            px, py, fx, fy = _probabilities(k, mu, s)
            if 0.1069 / mu * abs(u) <= py * math.exp(px + e) - fy * math.exp(fx + e):
                return k


@reproducible
def fill_poisson(state: np.ndarray, out: np.ndarray, means: np.ndarray) -> None:
    for i in range(out.size):
        mu = means[i % means.size]
        if mu == 0:
            out[i] = 0
        elif mu < 10:
            out[i] = _poisson_by_inversion(state, mu)
        else:
            out[i] = _from_normal(state, mu)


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
