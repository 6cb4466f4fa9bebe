import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from flows.runtime import runner as engine
from flows.runtime.runner import Engine, Step, take
from flows.runtime.workers import Job, Pool, Workforce, open_pool, plan_workforce, work_through
from storage.settings.operations import Operations


def test_a_job_waits_for_those_that_it_comes_after():
    jobs = {"late": Job(Step("late", str, 1), ["early"]), "early": Job(Step("early", str, 2))}
    with open_pool(Workforce(None, 1, {}), take) as pool:
        assert list(work_through(pool, jobs)) == [("early", "2"), ("late", "1")]


def test_a_failure_starts_nothing_new_and_waits_for_the_job_under_way():
    failed, ended = threading.Event(), []

    def fail():
        threading.Timer(0.1, failed.set).start()
        raise ValueError("no")

    def slow():
        failed.wait()
        ended.append("slow")

    jobs = {f.__name__: Job(Step("step", f)) for f in (slow, fail)} | {"next": Job(Step("next", ended.append, "next"))}
    with ThreadPoolExecutor(2) as threads:
        with pytest.raises(ValueError, match="no"):
            list(work_through(Pool(threads.submit, 2), jobs))
        assert ended == ["slow"]


def test_one_worker_means_this_process():
    with open_pool(plan_workforce(Operations(workers=1), chains=9, solving_chains=3), take) as pool:
        assert pool.submit(Step("pid", os.getpid)).result() == os.getpid()


def test_by_default_the_cores_are_shared_out_and_a_lone_strategys_solver_gets_them_all(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    workforce = plan_workforce(Operations(), chains=4, solving_chains=1)
    assert workforce.processes == 4
    assert (workforce.threads["OMP_NUM_THREADS"], workforce.threads["NUMBA_NUM_THREADS"]) == ("2", "8")


@pytest.mark.parametrize(("code", "tries"), [(5, 3), (28, 1)], ids=["input/output error", "disk full"])
def test_only_a_fault_that_may_pass_is_tried_again(monkeypatch, code, tries):
    monkeypatch.setattr(engine, "RETRY_SECONDS", 0)
    calls = []

    def write():
        calls.append(code)
        raise OSError(code, os.strerror(code))

    with pytest.raises(OSError, match=os.strerror(code)):
        Engine().do("Write", write)
    assert len(calls) == tries
