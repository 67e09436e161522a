"""What the parts of the benchmark share: jobs that take turns in their own processes, and tables.

No module here imports covnet until a job runs, since the job decides from which checkout.
"""

import multiprocessing
import resource
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

HERE = Path(__file__).resolve().parents[1]


class Setup(NamedTuple):
    """What the command line asked for."""

    checkouts: dict[str, Path]  #: by name, this one first
    tiny: bool
    records: Sequence[Path]


class Work(NamedTuple):
    """What is timed, and what judges its result afterwards."""

    run: Callable[[], Any]
    judge: Callable[[Any], Any] = lambda result: None


class Job(NamedTuple):
    """`prepare` makes the data. It runs in a new process, which imports covnet from `checkout`."""

    prepare: Callable[[], Work]
    checkout: Path = HERE


class Timing(NamedTuple):
    seconds: list[float]
    memory: int  #: the growth of the peak, from before the data were made to the end of one run
    verdict: Any

    @property
    def median(self) -> float:
        return median(self.seconds)


def peak() -> int:
    """The most bytes that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the peak of the parent process
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


_state: dict[str, Any] = {}  # of the job in this process


def warmed_up() -> None:
    """Count memory from here on. A job calls this after a tiny run has loaded what it needs."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak
    _state["before"] = peak()


def _prepare(job: Job) -> None:
    sys.path.insert(0, str(job.checkout))
    if job.checkout not in Path(found := str(import_module("covnet").__file__)).parents:
        raise ImportError(f"covnet came from {found}, and not from {job.checkout}.")
    warmed_up()
    _state["work"] = job.prepare()


def _first() -> Timing:
    start, result = perf_counter(), _state["work"].run()
    return Timing([perf_counter() - start], peak() - _state["before"], _state["work"].judge(result))


def _again() -> float:
    start, _ = perf_counter(), _state["work"].run()
    return perf_counter() - start


def take_turns(
    jobs: Mapping[Any, Job], rounds: int = 1, patience: float = 10
) -> dict[Hashable, Timing]:
    """Run each job once in every round, but no more once it has taken `patience` seconds."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "sklearn.decomposition", "scipy.signal", "xarray"])
    with ExitStack() as stack:
        pools = {name: stack.enter_context(ProcessPoolExecutor(1, context)) for name in jobs}
        for ready in [pools[name].submit(_prepare, job) for name, job in jobs.items()]:
            ready.result()
        timings = {name: pool.submit(_first).result() for name, pool in pools.items()}
        for name in [*jobs] * (rounds - 1):
            if sum(timings[name].seconds) < patience:
                timings[name].seconds.append(pools[name].submit(_again).result())
    return timings


def _call(function: Callable[..., Any], *arguments: Any) -> Work:
    return Work(partial(function, *arguments), lambda result: result)


def apart(function: Callable[..., Any], *arguments: Any, checkout: Path = HERE) -> Any:
    """The result of a function, from a process of its own."""
    return take_turns({"": Job(partial(_call, function, *arguments), checkout)})[""].verdict


def ratio(top: Timing, bottom: Timing, digits: int = 2) -> str:
    """The ratio of the median times, and its range over the rounds if both ran in all."""
    text = f"{top.median / bottom.median:,.{digits}f}"
    if top is bottom or not len(top.seconds) == len(bottom.seconds) > 1:
        return text
    each = np.divide(top.seconds, bottom.seconds)
    return f"{text} ({each.min():,.{digits}f} to {each.max():,.{digits}f})"


def table(*rows: Sequence[str]) -> str:
    rule = ["---", *["---:"] * (len(rows[0]) - 1)]
    return "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], rule, *rows[1:]])
