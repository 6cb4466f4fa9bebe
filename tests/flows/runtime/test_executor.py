import pickle
import threading
from concurrent.futures import Future
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

from flows.runtime.cluster import ClusterExecutor
from flows.runtime.context import RunContext
from flows.runtime.executor import LocalExecutor, bounded_map
from flows.runtime.parcels import ParcelFolder
from flows.runtime.runner import Runner
from storage.lake.damage import damaged_file_error, note_damage, take_damage_notices, take_unreported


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
    with ClusterExecutor(None, Path(), run_task, runner.warn) as executor:
        executor.run_shards("Solve", calls, range(1, 20), results.append)

    assert results == list(range(1, 20))
    assert len(tasks) == 7
    assert (tasks[0].name, tasks[-1].name) == ("Solve shards 2 to 4", "Solve shard 20")
    assert [task.after for task in tasks[1:]] == [[task] for task in tasks[:-1]]


def test_a_call_that_fails_on_the_cluster_is_made_here_and_later_work_still_goes_there(monkeypatch, tmp_path):
    class Cluster:
        def nthreads(self):
            return {"worker": 1}

        def submit(self, call, pure):
            future = Future()
            item, _ = call()
            if item.open() == 2:
                future.set_exception(ModuleNotFoundError())
            else:
                future.set_result((item, ParcelFolder(tmp_path).pack((f"remote {item.open()}", {}))))
            return future

    monkeypatch.setattr("flows.runtime.cluster.connect", lambda address: nullcontext(Cluster()))
    warnings = []
    with ClusterExecutor("tcp://cluster", tmp_path, Runner().run_task, warnings.append) as executor:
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


def test_a_worker_unpacks_a_function_once_for_its_items_and_anew_for_later_work(monkeypatch, tmp_path):
    monkeypatch.setattr("flows.runtime.cluster.connect", lambda address: nullcontext(Worker()))
    function = CountsItsCalls()
    with ClusterExecutor("tcp://cluster", tmp_path, Runner().run_task, Runner().warn) as executor:
        assert list(executor.distribute(function, "abc")) == [1, 2, 3]
        assert list(executor.distribute(function, "ab")) == [1, 2]


class Worker:
    """Stands in for a cluster. Its notes of damage stay in its own process, unless a call returns them."""

    def __init__(self):
        self.sent_bytes = []

    def nthreads(self):
        return {"worker": 1}

    def submit(self, call, pure):
        sent = pickle.dumps(call)
        result = pickle.dumps(pickle.loads(sent)())
        take_unreported()
        self.sent_bytes += [len(sent), len(result)]
        future = Future()
        future.set_result(pickle.loads(result))
        return future


def test_large_items_and_results_bypass_the_scheduler_and_leave_no_file(monkeypatch, tmp_path):
    worker = Worker()
    monkeypatch.setattr("flows.runtime.cluster.connect", lambda address: nullcontext(worker))
    items = [letter * 1_000_000 for letter in "abcde"]
    with ClusterExecutor("tcp://cluster", tmp_path, Runner().run_task, Runner().warn) as executor:
        assert list(executor.distribute(str.upper, items)) == [item.upper() for item in items]
        assert not list(tmp_path.iterdir())
        next(executor.distribute(str.upper, items))  # The other calls are abandoned.
        assert list(tmp_path.iterdir())
    assert not list(tmp_path.iterdir())
    assert max(worker.sent_bytes) < 2000


def meet_damage(path):
    note_damage(damaged_file_error(path, FileNotFoundError()))


def test_a_damaged_file_that_a_worker_met_is_reported(monkeypatch, tmp_path):
    monkeypatch.setattr("flows.runtime.cluster.connect", lambda address: nullcontext(Worker()))
    with ClusterExecutor("tcp://cluster", tmp_path, Runner().run_task, Runner().warn) as executor:
        list(executor.distribute(meet_damage, [tmp_path / "day.parquet"]))
    assert "day.parquet is missing" in take_damage_notices(tmp_path)[0].text


def test_a_context_can_be_sent_to_a_worker(tmp_path):
    context = RunContext(tmp_path, "live", pd.Timestamp("2025-05-13 10:00Z"))
    assert pickle.loads(pickle.dumps(context)) == context
