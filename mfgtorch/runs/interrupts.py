"""SIGINT and SIGTERM, as one exception that Lightning and Hydra both let through."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Interrupted(BaseException):
    """A signal asked the process to stop."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    @property
    def exit_code(self) -> int:
        return 128 + self.number


class Guard:
    """Remembers the signal, in case foreign code swallows or replaces the exception."""

    def __init__(self, defer: bool) -> None:
        self.defer, self.process = defer, os.getpid()
        self.number: int | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self.process:  # a forked worker, such as an environment's
            return _in_worker(number)
        again, self.number = self.number is not None, number
        if again or not self.defer:
            raise Interrupted(number)

    def check(self) -> None:
        """Raise if a signal has come."""
        if self.number is not None:
            raise Interrupted(self.number) from None


def _in_worker(number: int) -> None:
    """Die quietly of SIGTERM. Ctrl-C reaches the parent too, which then closes its workers."""
    if number == signal.SIGTERM:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


@contextmanager
def interruptible(defer: bool = False) -> Iterator[Guard]:
    """Turn the signals into `Interrupted`: at once, or with `defer` at the end of the block."""
    guard = Guard(defer)
    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers: tuple[int, ...] = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
    # submitit sits out the SIGTERM that comes before its signal to requeue the job.
    if str(getattr(signal.getsignal(signal.SIGTERM), "__module__", "")).startswith("submitit"):
        numbers = numbers[:1]
    previous = {number: signal.signal(number, guard) for number in numbers}
    try:
        yield guard
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
        guard.check()
