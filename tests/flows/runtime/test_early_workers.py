import os
import subprocess
import sys
import textwrap

import pytest

from flows.runtime.early_workers import HeadStart

PROGRAM = """
import os, sys, threading, time
from pathlib import Path
from flows.runtime.early_workers import HeadStart, early_workers, workers_for
from flows.runtime.executor import WorkerPlan

PLAN = WorkerPlan(cluster=None, processes=2, thread_limits={})
loaded = []

def preload():
    loaded.append("library")

def what_is_loaded():
    return loaded

def touch_later(path):
    time.sleep(0.3)
    path.touch()
"""

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux")


def printed_by(code, folder):
    """Run code in a new process, since this one has threads and so would not be forked."""
    command = [sys.executable, "-c", PROGRAM + textwrap.dedent(code)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout.strip()


@on_linux
def test_early_workers_have_what_was_preloaded_and_take_a_head_start(tmp_path):
    code = """
    with early_workers(PLAN, preload), workers_for(PLAN) as submit:
        process_id = HeadStart(os.getpid)
        process_id.start()
        first_call = process_id()
        retry = process_id()
        print(submit(what_is_loaded).result(), first_call == os.getpid(), retry == os.getpid())
    """
    assert printed_by(code, tmp_path) == "['library'] False True"


@on_linux
def test_a_flow_that_fails_waits_for_its_calls_on_early_workers(tmp_path):
    code = """
    with early_workers(PLAN):
        try:
            with workers_for(PLAN) as submit:
                submit(touch_later, Path("written"))
                raise ValueError
        except ValueError:
            print(Path("written").exists())
    """
    assert printed_by(code, tmp_path) == "True"


@on_linux
def test_a_head_start_whose_worker_has_died_is_made_here_but_not_after_an_interrupt(tmp_path):
    code = """
    from flows.runtime.early_workers import interrupt_early_workers

    def die_in_a_worker(parent=os.getpid()):
        return "here" if os.getpid() == parent else os._exit(1)

    with early_workers(PLAN):
        for _ in range(2):  # The second time, the pool is broken from the start.
            call = HeadStart(die_in_a_worker)
            call.start()
            print(call())
        interrupt_early_workers()
        try:
            call()
        except KeyboardInterrupt:
            print("interrupted")
    """
    assert printed_by(code, tmp_path).split() == ["here", "here", "interrupted"]


def test_a_process_with_another_thread_is_not_forked_and_still_preloads(tmp_path):
    code = """
    threading.Thread(target=time.sleep, args=(60,), daemon=True).start()
    with early_workers(PLAN, preload):
        process_id = HeadStart(os.getpid)
        process_id.start()
        print(loaded, process_id() == os.getpid())
    """
    assert printed_by(code, tmp_path) == "['library'] True"


def test_without_early_workers_a_head_start_waits_for_its_call():
    calls = []
    call = HeadStart(lambda: calls.append(os.getpid()))
    call.start()
    assert calls == []
    call()
    assert calls == [os.getpid()]
