import os
import signal
import threading
from concurrent.futures import wait

import pytest

from fountainstore.system.threads import Pipeline, cached_property, spawn_all


@pytest.mark.parametrize("brief", [True, False])
def test_a_call_that_hangs_or_fails_holds_up_no_other(brief):
    release = threading.Event()
    calls = [release.wait, release.wait, [].pop, lambda: "done"]
    *hung, failed, last = spawn_all(calls, brief)
    assert last.result(timeout=60) == "done" and isinstance(failed.exception(60), IndexError)
    assert not any(call.done() for call in hung)
    release.set()
    assert not wait(hung, 60).not_done


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_while_another_thread_caches_a_property_can_too():
    inside, forked, parent = threading.Event(), threading.Event(), os.getpid()

    class Slow:
        @cached_property
        def value(self):
            inside.set()
            return os.getpid() != parent or forked.wait(5)

    threading.Thread(target=lambda: Slow().value).start()
    inside.wait()
    if not (child := os.fork()):
        signal.alarm(3)
        os._exit(0 if Slow().value else 1)
    forked.set()
    assert os.waitpid(child, 0)[1] == 0


def test_a_pipeline_gives_a_result_early_only_if_it_is_the_next_and_is_done():
    pipeline, may_end = Pipeline(3), threading.Event()
    assert pipeline.take_if_done() == []
    pipeline.push(lambda: may_end.wait() and "first")
    pipeline.push(lambda: "second")
    first, second = pipeline._running
    wait([second])
    assert pipeline.take_if_done() == []
    may_end.set()
    wait([first])
    assert pipeline.take_if_done() == ["first"] and list(pipeline.drain()) == ["second"]
