"""The data sets of the R packages' examples, as pandas data frames.

Most come with the package. The others are downloaded on first use, from a fixed commit, and
checked by SHA-256. ``python -m subsetreg.datasets FOLDER`` gathers all of them for use offline.
"""

import argparse
import difflib
import hashlib
import io
import json
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

__all__ = ["load", "names"]

_ADDRESS = "https://raw.githubusercontent.com/cran/{package}/{commit}/data/{file}"
_TIMEOUT = 5.0  # Seconds of silence from the server, not the length of a download.
_ALIASES = {"prostate": "zprostate"}

# pandas reads decimals exactly from 3.1 on, and deprecates the option that asked for it.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class _Unavailable(OSError):
    """A data set is in none of the folders and could not be downloaded."""


def names() -> list[str]:
    """List the data sets that `load` knows.

    Returns
    -------
    list of str
        The names, in alphabetical order.

    Examples
    --------
    >>> sr.datasets.names()[:3]
    ['AirPollution', 'AirQuality', 'bacteria']
    """
    return sorted(_index(), key=str.lower)


def load(name: str) -> pd.DataFrame:
    """Load a data set by its name in R.

    The set is sought in the package, then in the folder named by the environment variable
    ``SUBSETREG_DATA``, then in the user's cache. Failing that, it is downloaded to the cache.

    Parameters
    ----------
    name : str
        One of `names`, or ``"prostate"`` for ``"zprostate"``.

    Returns
    -------
    pandas.DataFrame
        A new frame on every call. Factors are categoricals with R's order of levels, and row
        names, where the set has them, are the index. Contrasts that R's copy carries are in
        ``attrs["contrasts"]``, where models find them.

    Raises
    ------
    ValueError
        If the name is unknown, or a file is not the one expected.
    OSError
        If the set cannot be downloaded. The message gives the address of the file and the
        folder to put it in.

    Examples
    --------
    >>> heart = sr.datasets.load("SAheart")
    >>> heart.shape
    (462, 10)
    >>> list(heart["famhist"].cat.categories)
    ['Absent', 'Present']
    """
    name = _known_name(name)
    return _read(_locate(name), name)


def _known_name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'swiss', but is {name!r}.")
    if name in _index() or name in _ALIASES:
        return _ALIASES.get(name, name)
    spellings = {known.lower(): known for known in [*_index(), *_ALIASES]}
    nearest = difflib.get_close_matches(name.lower(), spellings, n=1)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    raise ValueError(
        f"name is {name!r}, which is not a data set.{hint} Choose from {', '.join(names())}."
    )


def _package_folder() -> Path:
    """Find the bundled files: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "data"
    return installed if (installed / "index.json").is_file() else package.parent / "datasets"


def _cache_folder() -> Path:
    import pooch

    return Path(pooch.os_cache("subsetreg"))


def _folders() -> Iterator[Path]:
    """Return the folders in order of search; lazily, so that bundled sets never import pooch."""
    yield _package_folder()
    if chosen := os.environ.get("SUBSETREG_DATA"):
        yield Path(chosen).expanduser()
    yield _cache_folder()


@cache
def _index() -> dict[str, Any]:
    return json.loads((_package_folder() / "index.json").read_text(encoding="utf-8"))


def _locate(name: str) -> Path:
    """Find a set's file. Within a folder the original wins over a CSV, as it can be checked."""
    original = _index()[name].get("original")
    if original is None:
        return _package_folder() / f"{name}.csv"
    for folder in _folders():
        path = folder / original["file"]
        table = folder / f"{name}.csv"
        if path.is_file():
            digest = hashlib.sha256(path.read_bytes()).hexdigest()
            if digest == original["sha256"]:
                return path
            if folder != _cache_folder():  # A damaged file in the cache is ours to replace.
                raise ValueError(
                    f"{path} is not the data set {name!r}: its SHA-256 is {digest}, not "
                    f"{original['sha256']}. Delete it, or replace it with "
                    f"{_ADDRESS.format(**original)}"
                )
        if table.is_file():
            return table
    return _download(name)


def _download(name: str) -> Path:
    import pooch

    original = _index()[name]["original"]
    address = _ADDRESS.format(**original)
    folder = _cache_folder()
    way_out = f"Get {address} another way and put it in {folder}, or in the folder named by "
    way_out += "the environment variable SUBSETREG_DATA."
    try:
        pooch.retrieve(
            address,
            known_hash=f"sha256:{original['sha256']}",
            fname=original["file"],
            path=folder,
            downloader=pooch.HTTPDownloader(timeout=_TIMEOUT),
        )
    except OSError as error:
        raise _Unavailable(
            f"The data set {name!r} could not be downloaded ({type(error).__name__}). {way_out}"
        ) from error
    except ValueError as error:
        raise ValueError(
            f"The download of the data set {name!r} was discarded, because its SHA-256 is not "
            f"{original['sha256']}. {way_out}"
        ) from error
    return folder / original["file"]


def _read(path: Path, name: str) -> pd.DataFrame:
    entry = _index()[name]
    if path.suffix == ".csv":
        try:
            return _read_table(path, entry)
        except ValueError as error:
            raise ValueError(
                f"{path} is not the data set {name!r}: {error}. Replace it, or move it away."
            ) from error
    if path.name.endswith(".txt.gz"):
        return _read_table(path, entry, separator=r"\s+")

    import rdata

    stored = rdata.read_rda(path)[name]
    frame = stored if isinstance(stored, pd.DataFrame) else stored.to_pandas()  # An R matrix.
    # 17 digits keep every double, and going through text gives the same dtypes as the CSV.
    text = frame.to_csv(index=entry["row_names"], na_rep="NA", float_format="%.17g")
    return _read_table(io.StringIO(text), entry)


def _read_table(
    source: Path | io.StringIO, entry: dict[str, Any], separator: str = ","
) -> pd.DataFrame:
    frame = pd.read_csv(
        source,
        sep=separator,
        index_col=0 if entry["row_names"] else None,
        keep_default_na=False,  # "None" is a level of Cars93's AirBags.
        na_values=["NA"],
        dtype=dict.fromkeys(entry["factors"], str),
        **_EXACT_FLOATS,
    )
    if frame.shape != tuple(entry["shape"]):
        raise ValueError(f"its shape is {frame.shape}, not {tuple(entry['shape'])}")
    for column, levels in entry["factors"].items():
        if column not in frame:
            raise ValueError(f"it has no column {column!r}")
        # Without listed levels, they are the sorted values, as in R.
        frame[column] = pd.Categorical(frame[column], levels, ordered=column in entry["ordered"])
    if "contrasts" in entry:
        frame.attrs["contrasts"] = dict(entry["contrasts"])
    return frame.rename_axis(None)


def _gather(name: str, folder: Path) -> Path:
    source = _locate(name)
    _read(source, name)  # Never pass on a file that would not load.
    target = folder / source.name
    if not (target.exists() and target.samefile(source)):
        shutil.copyfile(source, target)
    return target


def _main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m subsetreg.datasets",
        description="Gather every data set in one folder, downloading those not at hand.",
    )
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="created if it is missing")
    folder = parser.parse_args(arguments).folder.expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"FOLDER is {folder}, which cannot be made ({error.strerror}). Name another.")

    status = 0
    for name in names():
        try:
            print(_gather(name, folder))
        except (OSError, ValueError) as error:
            print(error, file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(_main())
