"""Columns and tables of every library become the same floats."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from jaxvr import StatusWarning
from jaxvr._support.data import as_floats

pytestmark = pytest.mark.every_jax

COLUMNS = {
    "list": list,
    "nullable": lambda values: pd.Series(values).convert_dtypes(),
    "pandas array": pd.array,
    "objects": lambda values: pd.Series([pd.NA if v is None else v for v in values], dtype=object),
    "pandas on arrow": lambda values: pa.chunked_array([values]).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.Series,
    "arrow": pa.array,
    "chunked": lambda values: pa.chunked_array([values]),
}
FRAMES = [lambda columns: pd.DataFrame(columns).convert_dtypes(), pl.DataFrame, pa.table, pa.record_batch]
DAY = datetime.datetime(1970, 1, 2)


@pytest.mark.parametrize("kind", [int, float, bool])
@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_a_null_is_a_nan(column, kind):
    found = as_floats("y", column([kind(1), None, kind(0)]))
    np.testing.assert_array_equal(found, np.array([1, np.nan, 0]), strict=True)


@pytest.mark.parametrize("frame", FRAMES)
def test_a_frame_may_mix_types(frame):
    found = as_floats("y", frame({"a": [1, None], "b": [None, True], "c": [0.5, 2.0]}))
    np.testing.assert_array_equal(found, [[1, np.nan, 0.5], [np.nan, 1, 2]])


def test_masks_and_repeated_labels():
    np.testing.assert_array_equal(as_floats("y", np.ma.masked_equal([1, 2], 2)), [1, np.nan])
    np.testing.assert_array_equal(as_floats("y", pd.DataFrame([[1, 2]], columns=["a", "a"])), [[1, 2]])


@pytest.mark.parametrize("time", [DAY, DAY.date(), DAY.replace(tzinfo=datetime.UTC), datetime.timedelta(1)])
@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_times_are_ticks_of_a_named_unit(column, time):
    with pytest.warns(StatusWarning, match="ticks of .* np.timedelta64") as caught:
        ticks, missing = as_floats("y", column([time, None]))
    unit = str(caught[0].message).split("'")[1]
    assert np.timedelta64(int(ticks), unit) == np.timedelta64(1, "D") and np.isnan(missing)


@pytest.mark.parametrize(
    "data", [pl.Series(["a"]), pa.table({"a": ["x"]}), pd.DataFrame([1j]), [[1], [1, 2]]]
)
def test_what_is_not_real_is_refused(data):
    with pytest.raises(TypeError, match="y must be a rectangular array of real numbers"):
        as_floats("y", data)


ENCODED = pa.array([1, None, 3, 100]).dictionary_encode()


@pytest.mark.parametrize(
    "data",
    [
        ENCODED,
        pa.chunked_array([ENCODED[:2], ENCODED[2:]]),
        pa.table({"a": ENCODED}),
        pa.record_batch({"a": ENCODED}),
        pa.table({"a": ENCODED}).to_pandas(types_mapper=pd.ArrowDtype),
        pd.Series([1, None, 3, 100], dtype="category"),
        pc.run_end_encode(pa.array([1, None, 3, 100])),
    ],
)
def test_an_encoded_column_keeps_its_nulls(data):
    np.testing.assert_array_equal(as_floats("y", data).ravel(), [1, np.nan, 3, 100])


@pytest.mark.parametrize("frame", [*FRAMES, lambda columns: pd.DataFrame(columns)["rate"]])
def test_the_error_for_text_names_its_column(frame):
    with pytest.raises(TypeError, match=r"column 'rate'.*1\.2%"):
        as_floats("y", frame({"a": [1.0], "rate": ["1.2%"]}))
