"""Every kind of column, in every container, gives the fit and the predictions of plain NumPy."""

import datetime
import io
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import subsetreg as sr
from subsetreg.design.frames import as_pandas

pytestmark = pytest.mark.filterwarnings("error::subsetreg.DataWarning")

ROWS = 24
CODES = np.resize([2, 0, 1, 1, 0, 2, 0], ROWS)
GAP = 5
Y = np.random.default_rng(0).normal(size=ROWS) + CODES
LEVELS = ["low", "mid", "high"]
DAYS = ["1500-03-01", "2020-02-29", "9999-12-31"]
DAY_NUMBERS = [-171_605, 18_321, 2_932_896]
HOURS = np.array([0, 6, 60], "m8[h]").astype("m8[s]")
TIMES = pd.DatetimeIndex(np.datetime64("1970-01-02") + HOURS)
DUMMIES = {"xmid": [0, 1, 0], "xhigh": [0, 0, 1]}
POLYNOMIALS = {"x.L": np.array([-1, 0, 1]) / 2**0.5, "x.Q": np.array([1, -2, 1]) / 6**0.5}

# A column's three values, and the columns of the model matrix that they must give.
KINDS = {
    "float": (pd.Series([0.5, 2, -1]), {"x": [0.5, 2, -1]}),
    "float32": (pd.Series([0.5, 2, -1], dtype="float32"), {"x": [0.5, 2, -1]}),
    "integer": (pd.Series([1, 200, 7], dtype="UInt8"), {"x": [1, 200, 7]}),
    "decimal": (pd.Series([Decimal("0.5"), Decimal(2), Decimal(-1)]), {"x": [0.5, 2, -1]}),
    "logical": (pd.Series([True, False, True], dtype="boolean"), {"xTRUE": [1, 0, 1]}),
    "text": (pd.Series(["b", "a", "C"]), {"xb": [1, 0, 0], "xC": [0, 0, 1]}),
    "bytes": (pd.Series([b"b", b"a", b"C"]), {"xb": [1, 0, 0], "xC": [0, 0, 1]}),
    "factor": (pd.Series(pd.Categorical(LEVELS, [*LEVELS, "unused"])), DUMMIES),
    "ordered": (pd.Series(pd.Categorical(LEVELS, LEVELS, ordered=True)), POLYNOMIALS),
    "date": (pd.Series(map(datetime.date.fromisoformat, DAYS)), {"x": DAY_NUMBERS}),
    "far time": (pd.Series(np.array(DAYS, "M8[us]")), {"x": DAY_NUMBERS}),
    "time": (pd.Series(TIMES.as_unit("ns")), {"x": [1, 1.25, 3.5]}),
    "zoned": (pd.Series(TIMES.tz_localize("UTC").tz_convert("Asia/Tokyo")), {"x": [1, 1.25, 3.5]}),
    "duration": (pd.Series(HOURS.astype("m8[ms]")), {"x": [0, 0.25, 2.5]}),
    "period": (pd.Series(pd.period_range("1970-01", periods=3, freq="M")), {"x": [0, 31, 59]}),
}


def arrow_dtypes(frame):
    return pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)


def parquet(frame):
    return pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")


def chunked(frame):
    table = pa.table(frame)
    return pa.concat_tables([table[:3], table[3:]])


def polars(frame):
    enums = {
        name: pl.Enum(list(frame[name].cat.categories)) for name in frame.select_dtypes("category")
    }
    return pl.from_pandas(frame).cast(enums)


def partitioned(frame):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(frame, npartitions=5)


CONTAINERS = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "nullable": lambda frame: frame.convert_dtypes(),
    "Arrow dtypes": arrow_dtypes,
    "Parquet": parquet,
    "Arrow table": chunked,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "Arrow columns": lambda frame: {name: pa.array(frame[name]) for name in frame},
    "Polars": polars,
    "lazy Polars": lambda frame: polars(frame).lazy(),
    "Dask": partitioned,
    "Dask of Arrow": lambda frame: partitioned(arrow_dtypes(frame)),
}
NO_SUCH_TYPE = {
    "objects": ["factor", "ordered"],
    "Polars": ["ordered", "period"],
    "lazy Polars": ["ordered", "period"],
}
GRID = [(k, c) for k in KINDS for c in CONTAINERS if k not in NO_SUCH_TYPE.get(c, [])]


@pytest.fixture(autouse=True)
def objects_stay_objects_in_dask():
    with dask.config.set({"dataframe.convert-string": False}):
        yield


def frame_of(kind):
    column = KINDS[kind][0].take(CODES).reset_index(drop=True)
    return pd.DataFrame({"x": column.mask(column.index == GAP), "y": Y})


def least_squares(kind):
    """Return the coefficients, and the prediction for each row."""
    columns = KINDS[kind][1]
    x = np.column_stack([np.ones(3), *columns.values()])[CODES]
    coef = np.linalg.lstsq(np.delete(x, GAP, 0), np.delete(Y, GAP))[0]
    x[GAP] = np.nan
    return pd.Series(coef, ["(Intercept)", *columns]), x @ coef


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "container"), GRID)
def test_a_column_means_the_same_in_every_container(kind, container):
    frame = frame_of(kind)
    data = CONTAINERS[container](frame)
    coef, predicted = least_squares(kind)
    fit = sr.lm("y ~ .", data)
    pd.testing.assert_series_equal(fit.params, coef, rtol=1e-8, atol=0, check_names=False)
    assert_allclose(fit.predict(frame), predicted, rtol=1e-8)
    assert_allclose(sr.lm("y ~ .", frame).predict(data), predicted, rtol=1e-8)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("code", [None, 0, 2])
def test_one_new_row_is_coded_with_the_fitted_levels(code, container):
    level = None if code is None else LEVELS[code]
    new = pd.DataFrame({"x": pd.Categorical([level], [level or "mid"])})
    row = GAP if code is None else CODES.tolist().index(code)
    predicted = sr.lm("y ~ x", frame_of("factor")).predict(CONTAINERS[container](new))
    assert_allclose(predicted, least_squares("factor")[1][[row]])


@pytest.mark.parametrize("container", ["Arrow table", "Polars", "lazy Polars"])
@pytest.mark.parametrize("kind", ["factor", "logical", "date", "zoned"])
def test_a_frame_keeps_its_meaning_as_pandas(kind, container):
    frame = as_pandas(CONTAINERS[container](frame_of(kind)))
    assert_allclose(sr.lm("y ~ x", frame).params, least_squares(kind)[0])


@pytest.mark.parametrize("column", [pd.Series, pd.Categorical, pa.array])
def test_an_unnamed_column_keeps_its_levels(column):
    x = column(frame_of("factor")["x"].array)
    assert_allclose(sr.lmSubsets(x, Y).refit(size=3).params, least_squares("factor")[0])


def test_an_arrow_table_keeps_the_row_labels_of_pandas():
    frame = frame_of("float").set_axis(np.arange(ROWS) ** 2)
    fit = sr.lm("y ~ .", pa.Table.from_pandas(frame))
    pd.testing.assert_series_equal(fit.fittedvalues, sr.lm("y ~ .", frame).fittedvalues)


def test_arrow_chunks_may_have_their_own_dictionaries_and_null_entries():
    values = [None if row == GAP else LEVELS[code] for row, code in enumerate(CODES)]
    parts = [pa.array(part).dictionary_encode() for part in (values[:2], values[2:])]
    encoded = pa.array(values).dictionary_encode(null_encoding="encode")
    for x in (pa.chunked_array(parts), encoded):
        fit = sr.lm("y ~ x", pa.table({"x": x, "y": Y}))
        assert_allclose(fit.fittedvalues, np.delete(least_squares("factor")[1], GAP))


# Of the exposed 3 in 4 are cases, and of the others 1 in 4: the odds ratio is 9.
STATUS = ["case", "case", "case", "control", "case", "control", "control", "control"]
TRIAL = pd.DataFrame({"x": [1.0] * 4 + [0.0] * 4, "y": pd.Categorical(STATUS, ["control", "case"])})


@pytest.mark.parametrize("container", [c for c in CONTAINERS if "Dask" not in c and c != "objects"])
def test_the_second_declared_level_is_success(container):
    fit = sr.glm("y ~ x", "binomial", CONTAINERS[container](TRIAL))
    assert fit.params["x"] == pytest.approx(np.log(9))


def test_text_sorts_as_in_r_without_a_warning():
    fit = sr.glm("y ~ x", "binomial", pl.DataFrame({"x": TRIAL["x"], "y": STATUS}))
    assert fit.params["x"] == pytest.approx(-np.log(9))


@pytest.mark.parametrize(
    ("data", "success", "sign"),
    [
        (pl.from_pandas(TRIAL), "control", -1),
        (pl.from_pandas(TRIAL[::-1]).to_arrow(), "case", 1),
    ],
)
@pytest.mark.parametrize(
    "call",
    [
        lambda data: sr.glm("y ~ x", "binomial", data),
        lambda data: sr.bestglm(data, "binomial", IC="AIC").BestModel,
        lambda data: sr.step("y ~ x", data=data, family="binomial", trace=0),
    ],
)
def test_a_container_that_loses_the_order_names_the_success(call, data, success, sign):
    with pytest.warns(sr.DataWarning, match=f"'{success}' is success") as caught:
        fit = call(data)
    assert len(caught) == 1
    assert fit.params["x"] == pytest.approx(sign * np.log(9))


@pytest.mark.parametrize("response", ["I(y == 'case')", "relevel(y, ref='control')"])
def test_a_formula_that_chooses_the_success_needs_no_warning(response):
    fit = sr.glm(f"{response} ~ x", "binomial", pl.from_pandas(TRIAL))
    assert fit.params["x"] == pytest.approx(np.log(9))
