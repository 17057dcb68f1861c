import runpy
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

FOLDER = Path(__file__).parents[1] / "vignettes"
PAPERS = ["lmsubsets", "bestglm", "subselect", "fwdselect"]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)
    yield tmp_path
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["quickstart", "analysis", "clinical", "nested", *PAPERS])
def test_a_vignette_runs_and_explains_every_difference(name, scratch, capsys):
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    assert list(scratch.glob("figures/*.png"))
    assert name not in PAPERS or "results agree" in capsys.readouterr().out.splitlines()[-1]
    assert {cell.cell_type for cell in jupytext.read(FOLDER / f"{name}.py").cells} == {
        "markdown",
        "code",
    }


def test_an_unexplained_difference_fails(scratch):
    from published import Comparison

    table = Comparison()
    table.add("rounded", "1.23", 1.2349)
    table.add("explained", "1.23", 1.24, "a misprint")
    table.report()
    table.add("wrong", "1.23", 1.236)
    with pytest.raises(AssertionError, match="wrong"):
        table.report()
