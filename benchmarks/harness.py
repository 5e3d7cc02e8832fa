"""How a benchmark is declared and measured.

A family's module has three lists: COMPARISONS, SCALING and KERNELS. Each side of a
comparison, and each size, runs in a fresh process so that its peak memory is its own.
"""

import importlib.util
import itertools
import shutil
import signal
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from joblib.externals.loky import ProcessPoolExecutor

SECONDS = 3.0
MOST_RUNS = 15


class Timing(NamedTuple):
    """The fastest run, the process's peak memory, and what the run returned."""

    seconds: float
    megabytes: float
    objective: float


class PythonPeer(NamedTuple):
    """``fit(data)`` returns the objective reached; ``needs`` names its modules."""

    name: str
    fit: Callable
    needs: tuple[str, ...] = ()

    def available(self):
        return all(importlib.util.find_spec(module) for module in self.needs)

    def measure(self, data):
        return measure(data, self.fit)


class RPeer(NamedTuple):
    """R code on the frame ``data``. ``fit`` alone is timed, and names its value."""

    name: str
    package: str
    fit: str
    objective: str
    setup: str = ""

    def available(self):
        if not shutil.which("Rscript"):
            return False
        probe = ["Rscript", "-e", f"library({self.package})"]
        return subprocess.run(probe, capture_output=True).returncode == 0

    def measure(self, data):
        with tempfile.TemporaryDirectory() as folder:
            data().to_csv(Path(folder, "data.csv"), index=False)
            Path(folder, "run.R").write_text(
                _R_SCRIPT.format(**self._asdict(), seconds=SECONDS, runs=MOST_RUNS)
            )
            done = subprocess.run(
                ["Rscript", "run.R"], cwd=folder, capture_output=True, text=True
            )
        if done.returncode:
            raise RuntimeError(f"{self.name} failed:\n{done.stderr}")
        return Timing(*map(float, done.stdout.split()[-3:]))


_R_SCRIPT = """
suppressMessages(library({package}))
data <- read.csv("data.csv")
{setup}
.times <- c()
while (length(.times) < 2 || (sum(.times) < {seconds} && length(.times) < {runs})) {{
  set.seed(1)
  .start <- Sys.time()
  fit <- {{ {fit} }}
  .times <- c(.times, as.numeric(Sys.time() - .start, units = "secs"))
  if (.times[1] > 4 * {seconds}) break
}}
.peak <- NaN
if (file.exists("/proc/self/status")) {{
  .line <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  .peak <- as.numeric(gsub("[^0-9]", "", .line)) / 1024
}}
cat("", min(.times), .peak, format({{ {objective} }}, digits = 15))
"""


class Comparison(NamedTuple):
    """``fit(data())``, from the formula to the covariance, returns its objective."""

    name: str
    data: Callable
    fit: Callable
    peer: PythonPeer | RPeer
    target: float


class Scaling(NamedTuple):
    """``fit(data(rows))`` at a tenth of ``rows`` and at ``rows``."""

    name: str
    data: Callable
    fit: Callable
    rows: int = 1_000_000


class Kernel(NamedTuple):
    """``prepare()`` returns ``run(n_threads)``, one call on large inputs.

    Give the floating-point operations of that call if arithmetic should limit it, or
    the bytes it must move if memory should. With ``steps`` those are for one step, and
    the call returns how many it took.
    """

    name: str
    prepare: Callable
    flops: float = 0.0
    bytes: float = 0.0
    steps: bool = False


def fastest(run):
    """The least time of several runs, and the last result.

    The first run may pay for imports or compilation, so only a very slow one stands
    alone.
    """
    times = []
    while len(times) < 2 or (sum(times) < SECONDS and len(times) < MOST_RUNS):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
        if times[0] > 10 * SECONDS:
            break
    return min(times), result


def _peak_megabytes():
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    peaks = [int(line.split()[1]) / 1024 for line in lines if "VmHWM" in line]
    return peaks[0] if peaks else float("nan")


def _measure_here(data, fit):
    warnings.simplefilter("ignore")
    frame = data()
    seconds, objective = fastest(lambda: fit(frame))
    return Timing(seconds, _peak_megabytes(), float(objective))


def _longest_wait_here(data, fit):
    warnings.simplefilter("ignore")
    frame = data()
    answered = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: answered.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    fit(frame)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return max(b - a for a, b in itertools.pairwise([*answered, time.perf_counter()]))


def _in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def measure(data, fit):
    """Time ``fit(data())``."""
    return _in_fresh_process(_measure_here, data, fit)


def longest_wait(data, fit):
    """The longest that a signal, such as Ctrl-C, goes unanswered during a fit."""
    return _in_fresh_process(_longest_wait_here, data, fit)
