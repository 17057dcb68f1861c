"""Fixtures that several folders use."""

import signal

import pytest

from subsetreg import parallel
from subsetreg.search import driver, scheduler
from subsetreg.search.driver import Run


@pytest.fixture(autouse=True, scope="session")
def _hear_ctrl_c():
    """A shell starts a background job with Ctrl-C ignored, and the tests of it would never end."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def worked(monkeypatch):
    """Make a second pass for each 1e9 of work, in the tree or beside it. Give the runs made."""
    now, runs = [0.0], []
    count, settle, finish = Run.count, scheduler.Scheduler.settle, Run.finish

    def counted(run, work, _):
        now[0] += work / 1e9
        count(run, work, work / 1e9)

    def settled(self, job, step):
        now[0] += step.work / 1e9 if step else 0
        settle(self, job, step)

    monkeypatch.setattr(Run, "count", counted)
    monkeypatch.setattr(Run, "finish", lambda run, *a: (runs.append(run), finish(run, *a)))
    monkeypatch.setattr(scheduler.Scheduler, "settle", settled)
    for module in (driver, parallel):
        monkeypatch.setattr(module, "clock", lambda: now[0])
    return runs
