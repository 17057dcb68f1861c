"""Finding, reading, downloading and gathering the data sets."""

import gzip
import hashlib
import os
import shutil
import socket
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import subsetreg as sr
from subsetreg import datasets

ROOT = Path(__file__).resolve().parent.parent

# `fingerprint` of each set as R reads it.
FINGERPRINTS = {
    "AirPollution": "295fccd4ee135044",
    "AirQuality": "279a1e474dd6cc94",
    "bacteria": "184b70397de8cab9",
    "Cars93": "0747a49de5279620",
    "crabs": "c5df99c21dd49a5e",
    "cystfibr": "604c3f80a0b5cb8f",
    "Detroit": "2c86e632c580694c",
    "diabetes": "bef3fff17a096e87",
    "episode": "bfede782be3622bf",
    "farm": "ad2e9e59d6dd6eef",
    "Fires": "56c742f54c751250",
    "housing": "aacae69817e7d512",
    "IbkTemperature": "7d2865ffbf97b552",
    "iris": "4c3be15c0f9a959e",
    "manpower": "9f89c819892f31e1",
    "Orthodont": "d3c9f6e01ba2cd45",
    "pollution": "ce1ec748d9cc3c31",
    "quine": "72ea803693fcd064",
    "SAheart": "3168403321d00199",
    "Shao": "fd5ebef6fd4345dc",
    "swiss": "ad191a2ff24c55a6",
    "veteran": "4107a729bac22b61",
    "znuclear": "1f87f7417ccd0802",
    "zprostate": "a1508cf67dd68ae5",
}
DOWNLOADED = ["cystfibr", "diabetes", "episode", "farm", "IbkTemperature", "pollution"]

TOY = gzip.compress(b"x y\n1 0.5\n2 NA\n")


def fingerprint(frame):
    """Digest the labels, values, dtypes and levels, alike in every version of pandas."""
    kinds = [
        (list(dtype.categories), dtype.ordered) if dtype == "category" else str(dtype)
        for dtype in frame.dtypes
    ]
    text = repr((kinds, frame.index.tolist())) + frame.to_csv(lineterminator="\n")
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def python(*arguments, cwd=ROOT, **variables):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


@pytest.fixture
def originals():
    """Return the real originals. Request it before `site`, which hides them."""
    paths = {name: datasets._locate(name) for name in DOWNLOADED}
    return {n: datasets._download(n) if p.suffix == ".csv" else p for n, p in paths.items()}


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Put empty folders and a server on loopback in place of the real ones, and add a set."""
    folders = {name: tmp_path / name for name in ("package", "chosen", "cache", "served")}
    for name in ("package", "chosen", "served"):
        folders[name].mkdir()
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folders["served"]))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}/"

    index = dict(datasets._index())
    index["toy"] = {
        "shape": [2, 2],
        "row_names": False,
        "factors": {},
        "ordered": [],
        "original": {"file": "toy.txt.gz", "sha256": hashlib.sha256(TOY).hexdigest()},
    }
    shutil.copy(datasets._package_folder() / "swiss.csv", folders["package"])
    (folders["served"] / "toy.txt.gz").write_bytes(TOY)
    monkeypatch.setattr(datasets, "_index", lambda: index)
    monkeypatch.setattr(datasets, "_package_folder", lambda: folders["package"])
    monkeypatch.setattr(datasets, "_cache_folder", lambda: folders["cache"])
    monkeypatch.setattr(datasets, "_ADDRESS", address + "{file}")
    monkeypatch.setenv("SUBSETREG_DATA", str(folders["chosen"]))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield SimpleNamespace(**folders, server=server, address=address, requests=requests)
    server.shutdown()
    server.server_close()


def test_names_lists_every_set_in_order():
    assert datasets.names() == sorted(FINGERPRINTS, key=str.lower)


@pytest.mark.slow
@pytest.mark.parametrize("name", FINGERPRINTS)
def test_each_set_is_what_r_reads(name):
    assert fingerprint(datasets.load(name)) == FINGERPRINTS[name]


def test_fires_has_rs_contrasts():
    fires = datasets.load("Fires")
    params = sr.lm("lburned ~ month + day", fires).params
    months = [f"month{j}" for j in range(2, 13)]
    assert list(params.index) == ["(Intercept)", *months, *(f"day{j}" for j in range(2, 8))]
    expected = [-0.058192254707354, 1.1905047012538486, 2.7106310168929184, 0.1163845094147157]
    assert list(params[["(Intercept)", "month2", "month12", "day7"]]) == pytest.approx(expected)

    best = sr.bestglm(fires.drop(columns="xyarea"), IC="AIC").BestModel.params
    assert list(best[["month2", "DMC"]]) == pytest.approx([0.7484138392370896, 0.2680980920812675])


def test_the_contrasts_of_fires_yield_to_others_and_name_the_levels_once_one_is_lost():
    fires = datasets.load("Fires")
    assert "day.L" in sr.lm("lburned ~ day", fires, contrasts={"day": "contr.poly"}).params
    assert "daytue" in sr.lm("lburned ~ day", fires[fires["day"] != "mon"]).params
    assert "daymon" in sr.lm("lburned ~ day", fires.astype({"day": str})).params


def test_each_call_gives_a_fresh_frame():
    first = datasets.load("swiss")
    first.iloc[0, 0] = -1.0
    assert datasets.load("swiss").iloc[0, 0] == 80.2


def test_prostate_is_zprostate():
    pd.testing.assert_frame_equal(datasets.load("prostate"), datasets.load("zprostate"))


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("saheart", ValueError, "'saheart'.*Did you mean 'SAheart'"),
        ("swis", ValueError, "Did you mean 'swiss'"),
        ("qqq", ValueError, "not a data set. Choose from AirPollution"),
        (3, TypeError, "name must be a string.*is 3"),
    ],
)
def test_a_bad_name_is_refused_with_a_way_out(name, error, message):
    with pytest.raises(error, match=message):
        datasets.load(name)


@pytest.mark.slow
def test_a_wheel_layout_loads_without_importing_pooch_or_rdata(tmp_path):
    shutil.copytree(datasets._package_folder(), tmp_path / "installed" / "data")
    shutil.copy(datasets.__file__, tmp_path / "installed")
    code = (
        "import sys; from installed import datasets; datasets.load('iris');"
        "print(datasets._package_folder().name, {'pooch', 'rdata'} & set(sys.modules))"
    )
    assert python("-c", code, cwd=tmp_path).stdout.strip() == "data set()"


def test_the_search_goes_package_then_chosen_folder_then_cache_then_server(site):
    site.cache.mkdir()
    folders = {10: site.package, 20: site.chosen, 30: site.cache}
    for value, folder in folders.items():
        (folder / "toy.csv").write_text(f"x,y\n{value},0\n0,0\n")
    for value, folder in folders.items():
        assert datasets.load("toy").loc[0, "x"] == value
        (folder / "toy.csv").unlink()
    assert site.requests == []
    assert datasets.load("toy").loc[0, "x"] == 1


def test_an_original_wins_over_a_csv_beside_it(site):
    (site.chosen / "toy.csv").write_text("x,y\n9,9\n9,9\n")
    (site.chosen / "toy.txt.gz").write_bytes(TOY)
    assert datasets.load("toy").loc[0, "x"] == 1


def test_a_set_is_downloaded_once(site):
    for _ in range(2):
        expected = pd.DataFrame({"x": [1, 2], "y": [0.5, None]})
        pd.testing.assert_frame_equal(datasets.load("toy"), expected)
    assert site.requests == ["/toy.txt.gz"]


@pytest.mark.slow
@pytest.mark.parametrize("name", DOWNLOADED)
def test_a_downloaded_original_and_its_csv_both_give_what_r_reads(originals, site, name):
    shutil.copy(originals[name], site.served)
    frame = datasets.load(name)
    assert fingerprint(frame) == FINGERPRINTS[name]

    frame.to_csv(site.chosen / f"{name}.csv", index=name == "IbkTemperature", na_rep="NA")
    assert fingerprint(datasets.load(name)) == FINGERPRINTS[name]


def test_a_download_with_the_wrong_checksum_is_discarded(site):
    (site.served / "toy.txt.gz").write_bytes(b"something else")
    with pytest.raises(ValueError, match="'toy' was discarded.*SHA-256"):
        datasets.load("toy")
    assert list(site.cache.iterdir()) == []


def test_a_damaged_file_in_the_cache_is_downloaded_again(site):
    site.cache.mkdir()
    (site.cache / "toy.txt.gz").write_bytes(TOY[:5])
    assert datasets.load("toy").shape == (2, 2)


@pytest.mark.parametrize(("file", "fault"), [("toy.txt.gz", "SHA-256"), ("toy.csv", "shape")])
def test_a_wrong_file_of_the_users_is_refused_and_kept(site, file, fault):
    (site.chosen / file).write_text("a\n1\n")
    with pytest.raises(ValueError, match=f"{file} is not the data set 'toy': its {fault}"):
        datasets.load("toy")
    assert (site.chosen / file).read_text() == "a\n1\n"


def test_offline_the_error_gives_the_address_and_a_folder_that_works(site):
    site.server.shutdown()
    site.server.server_close()
    with pytest.raises(datasets._Unavailable) as caught:
        datasets.load("toy")
    assert isinstance(caught.value, OSError)
    assert f"{site.address}toy.txt.gz" in str(caught.value)
    assert str(site.cache) in str(caught.value)

    (site.cache / "toy.txt.gz").write_bytes(TOY)
    assert datasets.load("toy").shape == (2, 2)


def test_a_silent_server_times_out(site, monkeypatch):
    monkeypatch.setattr(datasets, "_TIMEOUT", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(datasets, "_ADDRESS", f"http://127.0.0.1:{silent.getsockname()[1]}/")
        with pytest.raises(datasets._Unavailable, match="Timeout"):
            datasets.load("toy")


def test_gathering_goes_on_past_a_missing_set_and_reports_it(site, monkeypatch, capsys):
    monkeypatch.setattr(datasets, "names", lambda: ["farm", "swiss", "toy"])
    assert datasets._main([str(site.package)]) == 1
    assert sorted(path.name for path in site.package.iterdir()) == ["swiss.csv", "toy.txt.gz"]
    assert f"{site.address}farm.rda" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_gathers_every_set(originals, tmp_path):
    result = python("-m", "subsetreg.datasets", tmp_path / "new")
    assert (result.returncode, result.stderr) == (0, "")
    assert {path.name.split(".")[0] for path in (tmp_path / "new").iterdir()} == set(FINGERPRINTS)


def test_git_ignores_exactly_the_downloaded_sets():
    lines = (ROOT / "datasets" / ".gitignore").read_text().splitlines()
    assert set(lines[1:]) == {f"/{name}.*" for name in DOWNLOADED}


SAMPLE_TESTS = '''
import pytest
from subsetreg.datasets import _Unavailable

def load():
    """
    >>> load()
    """
    raise _Unavailable("no such luck")

def test_needs_data(): load()
def test_skips(): pytest.skip("for another reason")
def test_fails(): raise OSError
def test_known_failure(): pytest.xfail()
'''


@pytest.mark.slow
@pytest.mark.parametrize(
    ("no_skips", "summary"),
    [("", "1 failed, 4 skipped, 1 xfailed in"), ("1", "4 failed, 1 xfailed, 1 error in")],
)
def test_missing_data_skips_a_test_unless_skips_are_forbidden(tmp_path, no_skips, summary):
    shutil.copy(ROOT / "conftest.py", tmp_path)
    (tmp_path / "test_sample.py").write_text(SAMPLE_TESTS)
    (tmp_path / "needs_data_on_import.py").write_text(SAMPLE_TESTS + "load()")
    options = ["-rs", "--doctest-modules", "--continue-on-collection-errors"]
    result = python(
        "-m", "pytest", "-p", "no:warnings", *options, cwd=tmp_path, SUBSETREG_NO_SKIPS=no_skips
    )
    assert summary in result.stdout
    assert "no such luck" in result.stdout
