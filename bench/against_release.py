"""python -m bench.against_release [WORKLOAD ...] [--commit COMMIT]: the working tree against an earlier commit."""

import argparse
import compileall
import json
import os
import resource
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

RELEASE = "e3022de"
WORKLOADS = ("readme", "reactor", "tennessee-eastman", "gradient", "advise", "qnma-sweep")
TOLERANCE = 1e-4
# Rounding may send a few of the random problems, which are not convex, to another local optimum.
_SHARE_THAT_MUST_AGREE = 0.99
_CHECKOUT = Path(__file__).resolve().parent.parent
_SCRIPT = _CHECKOUT / "bench" / "_release_workloads.py"


class Timing(NamedTuple):
    cpu: float
    answers: np.ndarray


def _extract(commit: str, folder: Path) -> None:
    archive = folder.with_suffix(".tar")
    command = ["git", "archive", "--output", str(archive), "--end-of-options", commit]
    subprocess.run(command, cwd=_CHECKOUT, check=True)
    folder.mkdir()
    subprocess.run(["tar", "-xf", str(archive), "-C", str(folder)], check=True)


def _install(source: Path, packages: Path) -> None:
    """Lays `source` out as a wheel would, with `kernels/` and `problems/` inside `jrto`, and byte-compiles it."""
    project = tomllib.loads((source / "pyproject.toml").read_text(encoding="utf-8"))
    folders = project["tool"]["setuptools"]["package-dir"]
    for package, folder in sorted(folders.items()):
        target = packages.joinpath(*package.split("."))
        shutil.copytree(source / folder, target, ignore=shutil.ignore_patterns("__pycache__"))
    if not compileall.compile_dir(packages, quiet=1):
        sys.exit(f"{source} does not byte-compile")


def _children_cpu_time() -> float:
    """This includes what the children started and waited for, such as a compiler."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _run(workload: str, packages: Path, inputs: Path, scratch: Path) -> Timing:
    environment = os.environ | {"PYTHONPATH": str(packages), "XDG_CACHE_HOME": str(scratch / "cache")}
    # A cache named here would take the place of the empty one.
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    report = scratch / "report.json"
    # -P keeps the script's own folder off the import path.
    command = [sys.executable, "-P", str(_SCRIPT), workload, str(packages), str(inputs), str(report)]
    started = _children_cpu_time()
    subprocess.run(command, cwd=scratch, env=environment, stdout=subprocess.DEVNULL, check=True)
    whole_process = _children_cpu_time() - started
    outcome = json.loads(report.read_text())
    cpu = whole_process if outcome["cpu"] is None else outcome["cpu"]
    return Timing(cpu, np.array(outcome["answers"], float))


def _measure(workload: str, packages: Path, inputs: Path) -> Timing:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "cache").mkdir()
        first = _run(workload, packages, inputs, scratch)
        if workload != "advise":
            return first
        warm = _run(workload, packages, inputs, scratch)
        # The timed command rounds what it prints.
        in_full = _run("advice-in-full", packages, inputs, scratch)
        return Timing(warm.cpu, in_full.answers)


def _gaps(earlier: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The largest gap of each case: relative, or absolute for answers below one. NaN agrees with nothing."""
    if earlier.shape != present.shape:
        return np.full(len(earlier), np.inf)
    scale = np.maximum(np.abs(earlier), 1)
    gaps = np.abs(present - earlier) / scale
    return np.where(np.isnan(gaps), np.inf, gaps).max(axis=1)


def _compare(workload: str, earlier: Path, present: Path, inputs: Path, repeat: int) -> bool:
    """Prints a row of the table, and returns whether the answers agree."""
    before: list[Timing] = []
    after: list[Timing] = []
    # The sides take turns, so that a slow spell of the machine falls on both.
    for _ in range(repeat):
        before.append(_measure(workload, earlier, inputs))
        after.append(_measure(workload, present, inputs))

    gaps = np.max([_gaps(old.answers, new.answers) for old, new in zip(before, after, strict=True)], axis=0)
    close = gaps <= TOLERANCE
    agreed = bool(close.mean() >= _SHARE_THAT_MUST_AGREE)
    verdict = "agree" if agreed else "DISAGREE"
    tally = f"{close.sum():,} of {close.size:,} cases within {TOLERANCE:.0e}, " if close.size > 1 else ""

    old_cpu = min(timing.cpu for timing in before)
    new_cpu = min(timing.cpu for timing in after)
    unit, factor = ("µs/run", 1e6) if workload == "qnma-sweep" else ("s", 1)
    times = "".join(f"{factor * cpu:12,.2f} {unit:6}" for cpu in (old_cpu, new_cpu))
    speed = f"{old_cpu / new_cpu:7.2f} times as fast"
    print(f"{workload:18}{times}{speed}  {verdict}: {tally}largest gap {gaps.max():.1e}", flush=True)
    return agreed


def _parse_options() -> argparse.Namespace:
    description = "Times the working tree against an earlier commit, in CPU time."
    parser = argparse.ArgumentParser(prog="python -m bench.against_release", description=description)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--commit", default=RELEASE, help=f"the earlier commit; by default {RELEASE}")
    parser.add_argument("--repeat", type=int, default=1, help="take the best of this many measurements")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}")
    if options.repeat < 1:
        parser.error(f"--repeat must be at least 1, got {options.repeat}")
    return options


def main() -> int:
    options = _parse_options()
    with tempfile.TemporaryDirectory() as name:
        # Both sides read the earlier commit's example and log, which it is sure to understand.
        source, earlier, present = (Path(name, part) for part in ("source", "earlier", "present"))
        _extract(options.commit, source)
        _install(source, earlier)
        _install(_CHECKOUT, present)
        print(f"{'CPU time':18}{options.commit[:12]:>12}{'working tree':>19}{'':10}the working tree is", flush=True)
        workloads = options.workloads or WORKLOADS
        agreements = [_compare(workload, earlier, present, source, options.repeat) for workload in workloads]
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except subprocess.CalledProcessError as error:
        sys.exit(f"This command failed: {shlex.join(error.cmd)}")
