"""Time every command and public function, on a usual input and on one ten times as large.

It prints a Markdown table, starting with the cases whose time grows most beyond what their job
needs. Ctrl-C prints the rows that are finished. It runs only on Linux.
"""

import argparse
import contextlib
import importlib
import itertools
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection

from numba.core.event import install_timer
from wide_cases import CASES, COMMAND, Case
from wide_inputs import Inputs

from hetcast_bench.report.markdown import markdown_table

Clock = Callable[[], float]
LONG_LIMIT = 600  # The seconds for building an input, and for a first run, which may compile.
LONG_SECONDS = 1.5  # The first run is discarded as a warm-up, unless it takes longer than this.
# Quick work is repeated until this many seconds or repeats, and its best time counts.
ENOUGH_SECONDS, MOST_REPEATS = 0.3, 3
# Each case's process inherits these. The cases of the commands measure start-up.
SLOW_IMPORTS = "sb3_contrib", "torch._dynamo", "hetcast_bench.report.page", "scipy.stats"


@dataclass(frozen=True)
class Result:
    case: Case
    times: list[float]
    """The seconds on the usual input and on the large one, as far as they were measured."""
    failure: str = ""

    @property
    def excess(self) -> float:
        """How many times faster the time grew than the job needs. A failure is the worst."""
        if self.failure:
            return float("inf")
        return self.times[-1] / self.times[0] / self.case.needs if self.case.grows else 0

    def line(self) -> dict[str, str]:
        usual, large, *_ = [*(f"{seconds:.3g} s" for seconds in self.times), self.failure, ""]
        return {
            "case": self.case.name,
            "ten times the": self.case.grows or "(it has one size)",
            "usual": usual,
            "large": large,
            "ratio": f"{self.times[1] / self.times[0]:.1f}" if len(self.times) > 1 else "",
            "needed": f"{self.case.needs:g}" if self.case.grows else "",
        }


def cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def time_once(case: Case, inputs: Inputs, clock: Clock, limit: int) -> float:
    """Return the time of a case's work, without the share of it that numba spent compiling.

    After `limit` seconds, an alarm ends the process, even inside compiled code.
    """
    signal.alarm(LONG_LIMIT)
    work, compiling = case.prepare(inputs), [0.0]
    signal.alarm(limit)
    began, wall_began = clock(), time.perf_counter()
    with install_timer("numba:compiler_lock", compiling.append):
        work()
    return (clock() - began) * (1 - sum(compiling) / (time.perf_counter() - wall_began))


def timings(case: Case, options: argparse.Namespace) -> Iterator[float]:
    """Yield the time of the usual input, and then of the large one."""
    clock, variants = cpu_seconds if options.cpu else time.perf_counter, itertools.count()
    first = time_once(case, Inputs(1, next(variants)), clock, LONG_LIMIT)
    # A command compiles in another process, where that time cannot be left out.
    times = [first] if first > LONG_SECONDS and not case.name.startswith(COMMAND) else []
    for scale in [1, 10] if case.grows and not options.usual else [1]:
        while sum(times) < ENOUGH_SECONDS and len(times) < MOST_REPEATS:
            times.append(time_once(case, Inputs(scale, next(variants)), clock, options.limit))
        yield min(times)
        times = []


def send_timings(case: Case, options: argparse.Namespace, folder: str, sender: Connection) -> None:
    os.setsid()  # One signal then ends this process and all that it starts.
    os.chdir(folder)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    os.environ.update(HETCAST_CACHE="0", HETCAST_PROGRESS="0", MINARI_DATASETS_PATH=folder)
    try:
        for seconds in timings(case, options):
            sender.send(seconds)
    except Exception as error:
        sender.send(f"{type(error).__name__}: {str(error)[:200]}")
    sender.send("")


def measured(case: Case, options: argparse.Namespace) -> Result:
    """Run a case in a process of its own, so that it shares no remembered result with another."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    times: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        arguments = case, options, folder, sender
        child = multiprocessing.get_context("fork").Process(target=send_timings, args=arguments)
        child.start()
        sender.close()
        try:
            while not isinstance(answer := receiver.recv(), str):
                times.append(answer)
        except EOFError:
            child.join()
            answer = "over the limit" if child.exitcode == -signal.SIGALRM else "crashed"
        finally:
            assert child.pid
            child.kill()
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.join()
    return Result(case, times, answer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="cases, such as solve/pmf, or solve for each kind")
    parser.add_argument("--limit", type=int, default=30, help="the seconds that a run may take")
    parser.add_argument("--usual", action="store_true", help="skip the large inputs")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, as on a busy machine")
    options = parser.parse_args()
    if unknown := set(options.names) - {name for case in CASES for name in case.names}:
        parser.error(f"no case {', '.join(unknown)}. Cases: {', '.join(c.name for c in CASES)}")
    chosen = [case for case in CASES if not options.names or case.names & set(options.names)]
    results = []
    for module in SLOW_IMPORTS:
        importlib.import_module(module)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        for number, case in enumerate(chosen, 1):
            results.append(result := measured(case, options))
            print(f"{number} of {len(chosen)}:", *result.line().values(), sep="  ", file=sys.stderr)
    if results:
        worst_first = sorted(results, key=lambda result: -result.excess)
        print(markdown_table([each.line() for each in worst_first], ["case", "ten times the"]))
    sys.exit(130 if len(results) < len(chosen) else 0)


if __name__ == "__main__":
    main()
