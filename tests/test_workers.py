"""Work in other processes: it is really done there, gives the same, and survives their failure."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
from federation import numbered
from helpers import hospitals, study

from bfi_flower import simulate, workers
from bfi_flower.cores import cores
from bfi_flower.workers import Workers

SCRIPT = """
import os
from bfi_flower import workers
print("The script runs.")
workers.cores, workers._WARM_UP_SECONDS, workers._START_SECONDS = lambda: 2, 0, 0.01
code = "__import__('time').sleep(0.01) or __import__('os').getpid()"
with workers.Workers() as pool:
    for pid in pool.share_out(eval, [code] * 5000):
        if pid != os.getpid():
            print("A worker answers.")
            break
"""


@pytest.fixture
def eager(monkeypatch):
    """One worker starts, however little work there is."""
    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(workers, "_WARM_UP_SECONDS", 0)
    monkeypatch.setattr(workers, "_START_SECONDS", 1e-12)


@pytest.fixture
def by_worker(eager, monkeypatch):
    """The parent does a job's first item, and then waits for as long as its worker lives."""
    done, next_found = [], workers._Job.next_found

    def patiently(job):
        while job.seconds_each and job.returned.empty() and None not in done:
            time.sleep(0.005)
        from_worker, found = not job.returned.empty(), next_found(job)
        done.extend((found or [None]) if from_worker else [])
        return found

    monkeypatch.setattr(workers._Job, "next_found", patiently)
    return done


def shared_out(work, items):
    with Workers() as pool:
        return sorted(pool.share_out(work, items))


def test_each_item_is_done_once(by_worker):
    assert shared_out(abs, range(-500, 0)) == list(range(1, 501))
    assert len(by_worker) == 499


def test_what_a_worker_prints_does_no_harm(by_worker):
    assert shared_out(eval, ["print('a', flush=True) or 1"] * 3) == [1] * 3
    assert by_worker == [1, 1]


def test_the_parent_takes_over_from_a_worker_that_dies(by_worker):
    code = f"__import__('os').getpid() == {os.getpid()} or __import__('os')._exit(1)"
    assert shared_out(eval, [code] * 9) == [True] * 9
    assert by_worker == [None]


def test_an_items_own_error_is_raised_in_the_parent(by_worker):
    with pytest.raises(ValueError, match="invalid literal"):
        shared_out(int, ["1", "2", "x"])


def test_work_that_cannot_travel_is_done_by_the_parent(eager):
    assert shared_out(lambda x: -x, [1, 2, 3]) == [-3, -2, -1]


@pytest.mark.parametrize("program", ["python-that-is-gone", "a-frozen-program"])
def test_without_a_python_to_start_the_parent_does_all(eager, monkeypatch, program):
    monkeypatch.setattr(sys, "executable", str(Path(program).resolve()))
    assert shared_out(abs, [-2, -1, -3]) == [1, 2, 3]


def test_a_script_needs_no_main_guard():
    Path("script.py").write_text(SCRIPT)
    said = subprocess.check_output([sys.executable, "script.py"], text=True)
    assert said.splitlines() == ["The script runs.", "A worker answers."]


def test_omp_num_threads_limits_the_cores(monkeypatch):
    assert cores() == 1  # as conftest.py sets it
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr("bfi_flower.cores._container_limit", lambda: 8)
    for setting, count in {"3": 3, "4,2": 4, "99": 8, "": 8, "0": 8, "many": 8}.items():
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert cores() == count


def outcome(*args, **options):
    """The result file without the throwaway keys, and the time of an earlier release."""
    document = json.loads(re.sub(r"release of \S+", "", simulate(*args, **options).to_json()))
    return {key: x for key, x in document.items() if key not in ("study", "digest")}


@pytest.mark.parametrize("mode", ["trustee", "sealed"])
def test_a_simulation_gives_the_same_result_on_any_number_of_cores(request, mode):
    """With a follow-up; and in sealed mode with a site that its rules refuse, one its ledger."""
    tables = numbered(hospitals(count=4))
    tables = {name: rows.assign(y2=rows.y) for name, rows in tables.items()}
    tables["s2"].loc[0, "y2"], tables["small"] = None, tables["s0"].head(6)
    second = study(name="second", id="mrn", formula="y2 ~ x + z + g", confirm=1)
    options = {"after": study(name="first", id="mrn")}
    if mode == "trustee":
        second, options = second.replace(privacy={"mode": mode, "noise": 1}), {}
    alone = outcome(second, tables, **options)
    replies = request.getfixturevalue("by_worker")
    assert outcome(second, tables, **options) == alone
    assert len(replies) >= 8 and None not in replies
    assert sum(bool(each.error) for each in replies) == (3 if mode == "sealed" else 0)
