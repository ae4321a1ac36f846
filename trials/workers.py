"""Each trial in a process of its own, so that a hang or a crash spoils no other."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import TypeVar

from trials.judge import Outcome, Verdict

Task = TypeVar("Task")


def verdicts(
    decide: Callable[[Task], Verdict], tasks: Iterable[Task], workers: int, seconds: float
) -> Iterator[tuple[Task, Verdict]]:
    """Each task with its verdict, as they end. One that takes over `seconds` is stopped."""
    context, waiting = multiprocessing.get_context("fork"), list(tasks)[::-1]
    running: dict[Connection, tuple[Task, BaseProcess, float]] = {}
    while waiting or running:
        while waiting and len(running) < workers:
            task, (receiver, sender) = waiting.pop(), context.Pipe(duplex=False)
            child = context.Process(target=_answer, args=(decide, task, sender), daemon=True)
            child.start()
            sender.close()
            running[receiver] = task, child, time.monotonic() + seconds
        ready = wait(list(running), timeout=max(min(each[2] for each in running.values()) - time.monotonic(), 0))
        for receiver, (task, process, deadline) in list(running.items()):
            if receiver in ready or time.monotonic() >= deadline:
                try:
                    hung = Verdict(Outcome.WRONGLY_REFUSED, f"no answer in {seconds:g} s")
                    verdict = receiver.recv() if receiver in ready else hung
                except EOFError:
                    process.join()
                    verdict = Verdict(Outcome.WRONGLY_REFUSED, f"the process ended with the code {process.exitcode}")
                process.kill()
                process.join()
                receiver.close()
                del running[receiver]
                yield task, verdict


def _answer(decide: Callable[[Task], Verdict], task: Task, sender: Connection) -> None:
    sender.send(decide(task))
