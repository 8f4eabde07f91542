"""Run the studies, then write the tables and figures from every result in the folder."""

import argparse
import json
import multiprocessing
import os
import signal
from importlib.util import find_spec
from pathlib import Path

from tqdm import tqdm

import gakde
from bench.paper import studies

NEEDED = ("goodpoints", "matplotlib", "sklearn")


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="*",
        choices=studies.STUDIES,
        default=list(studies.STUDIES),
        help="run only these studies, and keep the saved results of the rest",
    )
    parser.add_argument("--quick", action="store_true", help="a few trials, in a folder apart")
    parser.add_argument("--workers", type=int, default=gakde.build_info()["threads"])
    arguments = parser.parse_args()
    if arguments.workers < 1:
        parser.error("--workers must be at least 1")
    if missing := [name for name in NEEDED if find_spec(name) is None]:
        parser.error(f"cannot import {', '.join(missing)}: run pip install -e '.[bench]'")
    return arguments


def run(names, plan, n_workers, folder):
    """Save each study as soon as it ends, so that an interrupted run keeps those it finished."""
    trials = {name: list(studies.STUDIES[name](plan)) for name in names}
    # The workers fill the processors, so the libraries that they start must not add threads.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    # Ctrl-C is for this process, which then ends the workers.
    ignore_ctrl_c = signal.signal, (signal.SIGINT, signal.SIG_IGN)
    with (
        multiprocessing.get_context("spawn").Pool(n_workers, *ignore_ctrl_c) as pool,
        tqdm(total=sum(map(len, trials.values())), unit="fit", smoothing=0) as bar,
    ):
        for name in names:
            bar.set_description(name)
            records = []
            for record in pool.imap(studies.run_trial, trials[name]):
                records.append(record)
                bar.update()
            (folder / f"{name}.json").write_text(json.dumps(records))


def main():
    arguments = parse_arguments()
    plan = studies.QUICK if arguments.quick else studies.FULL
    folder = Path("build/paper/quick" if arguments.quick else "build/paper")
    folder.mkdir(parents=True, exist_ok=True)
    if arguments.only:
        run(arguments.only, plan, arguments.workers, folder)

    from bench.paper import figures, results, tables

    saved = results.load(folder, studies.STUDIES)
    (folder / "tables.md").write_text(tables.report(saved), encoding="utf-8")
    figures.draw_all(saved, plan, folder)
    print(f"Wrote {folder / 'tables.md'}, and the figures beside it.")


if __name__ == "__main__":
    main()
