"""python -m bench [WORKLOAD ...]"""

import argparse
import importlib
import json
import sys
from typing import Any

import numpy as np

from ._measure import Measurement, describe_machine, measure_apart

WORKLOADS = ("network", "reactor", "gradient", "scaling", "cores")


def _speed(row: Measurement, baseline: Measurement) -> str:
    """In words, since a bare ratio could be one of times or of speeds."""
    ratio = baseline.cpu_per_case / row.cpu_per_case
    digits = f"{ratio:,.2f}" if ratio >= 1 else f"{ratio:#.3g}"
    return f"{digits} times as fast"


def _print_table(title: str, rows: dict[str, Measurement], baseline: str) -> None:
    print(f"\n{title}")
    print(f"{'':26}{'cases':>11}{'failed':>8}{'CPU s':>8}{'wall s':>8}{'compile s':>11}{'peak MB':>9}", end="")
    print(f"{'CPU µs/case':>13}  against {baseline!r}, by CPU time")
    for name, row in rows.items():
        speed = "the baseline" if name == baseline else _speed(row, rows[baseline])
        print(
            f"{name:26}{row.cases:11,}{row.failed:8}{row.cpu:8.2f}{row.wall:8.2f}{row.compile:11.1f}{row.peak_mb:9.0f}"
            f"{1e6 * row.cpu_per_case:13,.2f}  {speed}"
        )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description="Times jrto beside its peers.")
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--json", action="store_true", help="print JSON instead of tables")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}")

    report: dict[str, Any] = {"machine": describe_machine()}
    agreed = True
    for name in options.workloads or WORKLOADS:
        workload = importlib.import_module(f".{name}", __package__)
        rows = {label: measure_apart(*contender) for label, contender in workload.CONTENDERS.items()}
        # Every contender takes the first cases of one list, and each is compared with the first contender.
        first = next(iter(rows.values())).answers
        gap = max(float(np.nanmax(np.abs(row.answers - first[: len(row.answers)]))) for row in rows.values())
        agreed &= gap <= workload.TOLERANCE
        report[name] = {"largest_gap": gap} | {label: row.figures() for label, row in rows.items()}
        if not options.json:
            _print_table(workload.TITLE, rows, workload.BASELINE)
            print(f"The answers {'agree' if gap <= workload.TOLERANCE else 'DISAGREE'}: the largest gap is {gap:.1e}.")
    print(json.dumps(report, indent=2) if options.json else f"\n{report['machine']}")
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
