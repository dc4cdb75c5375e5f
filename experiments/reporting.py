"""Measurement and output shared by the experiments."""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def timed(function, *arguments):
    start = time.perf_counter()
    value = function(*arguments)
    return time.perf_counter() - start, value


def print_table(columns, rows):
    """Print a Markdown table, aligned so that it also reads well in a terminal."""
    lines = [columns, *([str(cell) for cell in row] for row in rows)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(columns))]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|")
    print(flush=True)


def describe_coverage(covered, cost, seeds, delta):
    """Format coverage and cost, starring a coverage that fails a binomial test at the 1% level."""
    from scipy import stats

    short = stats.binom.sf(round((1 - covered) * seeds) - 1, seeds, delta) < 0.01
    return f"{covered:.3f}{'*' if short else ''}, {cost:.2f}×"


def peak_megabytes():
    """This process's peak resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would report the parent's peak if that is larger.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(function, *arguments):
    """Call `function` in a new process, which has cold caches and its own peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run_chosen_study(description, *studies, seeds=None):
    """Run the study named on the command line, passing it `--seeds` if `seeds` gives a default."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("study", choices=by_name)
    if seeds:
        parser.add_argument("--seeds", type=int, default=seeds)
    options = parser.parse_args()
    arguments = [options.seeds] if seeds else []
    warnings.simplefilter("ignore")
    by_name[options.study](*arguments)
