"""lmSubsets on 20 million rows by 30 columns of Parquet. It writes 4.8 GB to a temporary folder."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

FILES, ROWS, COLUMNS = 100, 200_000, 30


def write(folder):
    for part in range(FILES):
        values = np.random.default_rng(part).standard_normal((COLUMNS, ROWS))
        values[-1] += values[:10].sum(axis=0) / 10
        frame = pd.DataFrame(values.T, columns=[*(f"x{j + 1}" for j in range(COLUMNS - 1)), "y"])
        frame.to_parquet(Path(folder, f"{part:03}.parquet"), compression=None, use_dictionary=False)


def search(folder):
    import dask.dataframe as dd

    import subsetreg as sr

    start = time.perf_counter()
    result = sr.lmSubsets("y ~ .", dd.read_parquet(folder))
    size = sum(path.stat().st_size for path in Path(folder).iterdir())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(
        f"{result.nobs:,} rows, {size / 1e9:.1f} GB: {time.perf_counter() - start:.1f} s, peak "
        f"memory {peak / 1e9:.2f} GB"
    )
    print("BIC chooses", *result.variable_names(size="BIC"))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        search(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as folder:
            write(folder)
            subprocess.run(
                [sys.executable, __file__, folder], check=True
            )  # A fresh process, for its peak.
