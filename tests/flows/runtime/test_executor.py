import pickle
import threading
from concurrent.futures import Future
from contextlib import nullcontext

import pandas as pd

from flows.runtime.cluster import ClusterExecutor
from flows.runtime.context import RunContext
from flows.runtime.executor import LocalExecutor, bounded_map
from flows.runtime.runner import Runner


def test_two_shards_are_worked_on_at_once_and_few_more_are_made_ahead():
    both = threading.Barrier(2, timeout=30)
    made = []

    def calls():
        for number in range(6):
            made.append(number)
            yield lambda number=number: (both.wait(), number)[1]

    results = bounded_map(calls(), 2)
    assert (next(results), made) == (0, [0, 1, 2, 3])
    assert list(results) == [1, 2, 3, 4, 5]


def test_the_local_map_uses_two_threads_and_keeps_the_order():
    both = threading.Barrier(2, timeout=30)

    def square(number):
        both.wait()
        return number**2

    assert list(LocalExecutor().map(square, range(4))) == [0, 1, 4, 9]


def test_a_live_pass_over_many_shards_is_at_most_eight_tasks_in_a_chain():
    runner = Runner()
    tasks = []
    results = []

    def run_task(*arguments, **keywords):
        tasks.append(runner.run_task(*arguments, **keywords))
        return tasks[-1]

    calls = (lambda number=number: number for number in range(1, 20))
    with ClusterExecutor(None, run_task, runner.warn) as executor:
        executor.run_shards("Solve", calls, range(1, 20), results.append)

    assert results == list(range(1, 20))
    assert len(tasks) == 7
    assert (tasks[0].name, tasks[-1].name) == ("Solve shards 2 to 4", "Solve shard 20")
    assert [task.after for task in tasks[1:]] == [[task] for task in tasks[:-1]]


def test_a_call_that_fails_on_the_cluster_is_made_here_and_later_work_still_goes_there(monkeypatch):
    class Cluster:
        def nthreads(self):
            return {"worker": 1}

        def submit(self, call, pure):
            future = Future()
            if call() == 2:
                future.set_exception(ModuleNotFoundError())
            else:
                future.set_result(f"remote {call()}")
            return future

    monkeypatch.setattr("flows.runtime.cluster.connect", lambda address: nullcontext(Cluster()))
    warnings = []
    with ClusterExecutor("tcp://cluster", Runner().run_task, warnings.append) as executor:
        assert list(executor.distribute(abs, [1, 2, 3, 4, 5])) == ["remote 1", 2, 3, 4, 5]
        assert list(executor.distribute(abs, [6])) == ["remote 6"]
    assert len(warnings) == 1
    assert "failed (ModuleNotFoundError)" in warnings[0]


class CountsItsCalls:
    def __init__(self):
        self.calls = 0

    def __call__(self, item):
        self.calls += 1
        return self.calls


def test_a_worker_unpacks_a_function_once_for_its_items_and_anew_for_later_work(monkeypatch):
    class Cluster:
        def nthreads(self):
            return {"worker": 1}

        def submit(self, call, pure):
            future = Future()
            future.set_result(pickle.loads(pickle.dumps(call))())
            return future

    monkeypatch.setattr("flows.runtime.cluster.connect", lambda address: nullcontext(Cluster()))
    function = CountsItsCalls()
    with ClusterExecutor("tcp://cluster", Runner().run_task, Runner().warn) as executor:
        assert list(executor.distribute(function, "abc")) == [1, 2, 3]
        assert list(executor.distribute(function, "ab")) == [1, 2]


def test_a_context_can_be_sent_to_a_worker(tmp_path):
    context = RunContext(tmp_path, "live", pd.Timestamp("2025-05-13 10:00Z"))
    assert pickle.loads(pickle.dumps(context)) == context
