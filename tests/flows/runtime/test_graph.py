import os
import threading
import time
from dataclasses import replace

import pytest

from flows.runtime import runner
from flows.runtime.executor import plan_workers
from flows.runtime.graph import Graph
from flows.runtime.runner import Runner
from storage.settings.operations import OperationsSettings


def test_a_task_waits_for_those_that_it_uses_and_gets_their_values():
    graph, order = Runner().thread_graph(), []
    early = graph.add("early", lambda: threading.Event().wait(0.05) or order.append("early") or 2)
    late, doubled = graph.add("late", order.append, "late", after=[early]), graph.add("doubled", int.__mul__, early, 2)
    graph.wait(late, doubled)
    assert (order, doubled.value) == (["early", "late"], 4)


def test_independent_tasks_run_side_by_side():
    graph, meeting = Runner().thread_graph(), threading.Barrier(3, timeout=60)
    graph.wait(*(tasks := [graph.add("meet", meeting.wait) for _ in range(3)]))
    assert sorted(task.value for task in tasks) == [0, 1, 2]


def test_a_failure_starts_nothing_new_and_waits_for_the_task_under_way():
    failed, ended = threading.Event(), []

    def fail():
        threading.Timer(0.1, failed.set).start()
        raise ValueError("no")

    def slow():
        failed.wait()
        ended.append("slow")

    graph = Graph(replace(Runner().thread_graph().pool, slots=2))
    with pytest.raises(ValueError, match="no"):
        graph.wait(graph.add("slow", slow), graph.add("fail", fail), graph.add("next", ended.append, "next"))
    assert ended == ["slow"]


def test_a_task_that_the_flow_can_do_without_takes_down_only_those_that_need_its_value():
    graph, until = Runner().thread_graph(), time.monotonic() + 600
    failed = graph.add("failed", int, "seven", until=until)
    needs, follows = graph.add("needs", str, failed, until=until), graph.add("follows", str, 7, after=[failed])
    graph.wait(needs, follows)
    assert (needs.error, needs.value, follows.value) == (failed.error, None, "7")
    assert isinstance(failed.error, ValueError)


def test_one_worker_means_this_process():
    with Runner().worker_pool(plan_workers(OperationsSettings(workers=1), chains=9, solving_chains=3)) as pool:
        graph = Graph(pool)
        graph.wait(task := graph.add("pid", os.getpid))
    assert task.value == os.getpid()


def test_by_default_the_cores_are_shared_out_and_a_lone_strategys_solver_gets_them_all(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    plan = plan_workers(OperationsSettings(), chains=4, solving_chains=1)
    assert plan.processes == 4
    assert (plan.thread_limits["OMP_NUM_THREADS"], plan.thread_limits["NUMBA_NUM_THREADS"]) == ("2", "8")


@pytest.mark.parametrize(("code", "tries"), [(5, 3), (28, 1)], ids=["input/output error", "disk full"])
def test_only_a_fault_that_may_pass_is_tried_again(monkeypatch, code, tries):
    monkeypatch.setattr(runner, "RETRY_SECONDS", 0)
    calls = []

    def write():
        calls.append(code)
        raise OSError(code, os.strerror(code))

    with pytest.raises(OSError, match=os.strerror(code)):
        Runner().run_task("Write", write)
    assert len(calls) == tries


def test_waiting_again_after_a_failure_raises_it_again():
    graph = Runner().thread_graph()
    failing = graph.add("fail", int, "no number")
    later = graph.add("later", print, after=[failing])
    for _ in range(2):
        with pytest.raises(ValueError, match="no number"):
            graph.wait(later)
    assert not later.ended


def test_a_task_that_ran_ahead_and_failed_lets_the_earlier_ones_finish():
    graph = Runner().thread_graph()
    has_failed = threading.Event()
    first = graph.add("first", has_failed.wait, 60)
    second = graph.add("second", int, "2", after=[first])

    def fail():
        threading.Timer(0.1, has_failed.set).start()
        raise ValueError("ahead")

    failing = graph.add("ahead", fail)
    later = graph.add("later", int, "4", after=[first])
    graph.wait(second)
    with pytest.raises(ValueError, match="ahead"):
        graph.wait(failing, later)
    assert second.value == 2
    assert not later.ended
