"""Interleaved timing, and Markdown tables."""

import time

import numpy as np


def timed(work):
    def measure():
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return measure


def interleaved(first, second, rounds):
    """Two measurements in turn, after one round to warm up, so that both meet the same machine."""
    return np.array([(first(), second()) for _ in range(rounds + 1)])[1:].T


def duration(seconds):
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{factor * seconds:.3g} {unit}"


def verdict(holds):
    return "met" if holds else "MISSED"


def ratio_row(name, ours, theirs, at_most=np.inf, at_least=0):
    """The median of the rounds' ratios, with their 10th and 90th percentiles."""
    low, middle, high = np.percentile(theirs / ours if at_least else ours / theirs, [10, 50, 90])
    times = f"{duration(np.median(ours))} against {duration(np.median(theirs))}"
    form, target = (",.0f", f"≥ {at_least:,}×") if at_least else (".2f", f"≤ {at_most:g}×")
    ratio = f"{middle:{form}}× ({low:{form}} to {high:{form}})"
    return name, f"{ratio}; {times}", target, verdict(at_least <= middle <= at_most)


def print_table(header, rows):
    rows = list(rows)
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)
