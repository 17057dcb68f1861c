"""R's random stream: R's stored answers, properties, refusals and the global stream."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from subsetreg.random import stream
from subsetreg.random.stream import RRandom, as_stream, set_seed

ANSWERS = json.loads(Path(__file__).with_name("answers.json").read_text(encoding="utf-8"))
seeds = st.integers(-(2**31) + 1, 2**31 - 1)
kinds = st.sampled_from(["Rejection", "Rounding"])


@pytest.mark.slow
@pytest.mark.parametrize("row", ANSWERS, ids=lambda row: f"{row[0]}{row[1]}-{row[2]}")
def test_draws_and_the_position_afterwards_are_rs(row):
    name, arguments, kind, *expected = row
    r = RRandom(2024, kind)
    draws = getattr(r, name)(*arguments)
    np.testing.assert_allclose([draws[-1], draws.mean(), r.runif(1)[0]], expected, rtol=1e-12)


def test_a_word_of_zero_gives_a_positive_uniform():
    r = RRandom(1)
    r._twister[[0, -1]] = 0
    assert r.runif(1)[0] == pytest.approx(1.1641532185403984e-10, rel=1e-14, abs=0)


def test_the_largest_binomial_has_the_right_spread():
    size = 2**31 - 2
    assert RRandom(1).rbinom(50_000, size, 0.5).std() == pytest.approx(size**0.5 / 2, rel=0.01)


@given(seeds, kinds, st.integers(1, 300), st.floats(0, 1), st.integers(0, 6))
def test_a_batch_is_successive_samples_of_distinct_items(seed, kind, n, share, count):
    size = round(share * n)
    batched, single = RRandom(seed, kind), RRandom(seed, kind)
    rows = batched._samples(n, size, count)
    assert (rows.shape, rows.dtype) == ((count, size), np.int64)
    assert (rows + 1).tolist() == [single.sample(n, size).tolist() for _ in range(count)]
    assert all(len(set(row) & set(range(n))) == size for row in rows.tolist())
    assert batched.runif(1) == single.runif(1)


@given(seeds, st.lists(st.floats(0, 1e300), min_size=1, max_size=40).filter(any), st.booleans())
def test_items_of_weight_zero_are_never_drawn(seed, weights, replace):
    weights = np.array(weights)
    size = np.count_nonzero(weights / weights.max())
    drawn = RRandom(seed).sample(range(weights.size), size, replace, weights)
    assert (weights[drawn] > 0).all()
    assert replace or len(set(drawn)) == size


@given(seeds, st.integers(0, 2**31 - 2), st.floats(0, 1), st.floats(0, 1e15), st.floats(0, 1e300))
def test_draws_stay_in_their_support(seed, size, prob, mean, shape):
    r = RRandom(seed)
    successes, gammas = r.rbinom(50, size, prob), r.rgamma(50, shape)
    assert 0 <= successes.min() <= successes.max() <= size
    assert (abs(r.rpois(50, mean) - mean) <= 10 + 10 * mean**0.5).all()
    assert (np.isfinite(gammas) & (gammas >= 0)).all()


@given(seeds, st.integers(0, 700), st.sampled_from(["rnorm", "rpois", "rgamma"]))
def test_splitting_a_call_changes_nothing(seed, first, name):
    whole, split = getattr(RRandom(seed), name), getattr(RRandom(seed), name)
    assert [*split(first, 12), *split(700 - first, 12)] == list(whole(700, 12))


def test_degenerate_draws_consume_nothing():
    r = RRandom(1)
    draws = [r.runif(1, 2, 2), r.rnorm(1, 3, 0), r.rbinom(2, 4, [0, 1]), r.rpois(1, 0)]
    draws += [r.rgamma(1, 0), r.rgamma(1, 2, scale=0), r.sample([]), r.runif(0, [])]
    assert np.concatenate(draws).tolist() == [2, 3, 0, 4, 0, 0, 0]
    assert r.runif(1) == RRandom(1).runif(1)


def test_a_list_of_one_number_is_a_population_of_one():
    assert RRandom(1).sample([5]).tolist() == [5]


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_a_copy_continues_independently(duplicate):
    r = RRandom(3, "Rounding")
    r.runif(5)
    twin = duplicate(r)
    assert r.sample(50).tolist() == twin.sample(50).tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: RRandom(2**31), "seed must"),
        (lambda r: RRandom(None), "seed must"),
        (lambda r: RRandom(1, "old"), "sample_kind must"),
        (lambda r: r.runif(-1), "n must"),
        (lambda r: r.runif(1e30), "n must"),
        (lambda r: r.runif(6, [0, 2], [3, 3, 1]), "min is 2.0 where max is 1.0"),
        (lambda r: r.rnorm(10**15), "memory|too big|allocate"),
        (lambda r: r.rnorm(2, [0, np.nan]), "mean must.*nan"),
        (lambda r: r.rnorm(2, "1"), "mean must"),
        (lambda r: r.rnorm(2, []), "mean is empty"),
        (lambda r: r.rnorm(2, sd=-1), "sd must.*-1"),
        (lambda r: r.rbinom(2, 2.5, 0.5), "size must.*2.5"),
        (lambda r: r.rbinom(2, 2**31, 0.5), "size must"),
        (lambda r: r.rbinom(2, 2, 1.5), "prob must.*1.5"),
        (lambda r: r.rpois(2, np.inf), "lambda_ must.*inf"),
        (lambda r: r.rgamma(2, -1), "shape must"),
        (lambda r: r.rgamma(2, 1, 0), "rate must"),
        (lambda r: r.rgamma(2, 1, 2, 3), "only one"),
        (lambda r: r.sample(3, 4), "replace=True"),
        (lambda r: r.sample(-3), "x must"),
        (lambda r: r.sample("abc"), "x must"),
        (lambda r: r.sample([], 1, True), "x is empty"),
        (lambda r: r.sample(3, prob=[1, 2]), "prob has 2"),
        (lambda r: r.sample(2, prob=[0, 0]), "prob must"),
        (lambda r: r.sample(3, prob=[1, 2, 0]), "only 2"),
        (lambda r: as_stream(2**40), "rng must"),
    ],
)
def test_bad_arguments_are_named_and_consume_nothing(call, message):
    r = RRandom(1)
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call(r)
    assert r.runif(1) == RRandom(1).runif(1)


def test_the_global_stream_is_the_last_one_seeded(monkeypatch):
    monkeypatch.setattr(stream, "_global", None)
    assert as_stream(None) is as_stream(None)
    assert set_seed(1, "Rounding") is as_stream(None)
    assert as_stream(None).sample_kind == "Rounding"
    assert set_seed(1).sample_kind == "Rejection"


def test_rng_may_be_a_seed_a_stream_or_a_generator():
    r, generator = RRandom(7), np.random.default_rng(7)
    assert as_stream(r) is r
    assert as_stream(np.int32(7)).runif(1) == r.runif(1)
    first, second = as_stream(generator).runif(1), as_stream(generator).runif(1)
    assert as_stream(np.random.default_rng(7)).runif(1) == first != second


@pytest.mark.parametrize("rng", [1.0, True, "1", np.random.RandomState(1)])
def test_any_other_rng_is_refused(rng):
    with pytest.raises(TypeError, match="rng"):
        as_stream(rng)
