"""Run the benchmarks, and print their tables. Nothing else should be running."""

import argparse
import subprocess
import sys

PARTS = (
    "end_to_end", "accuracy", "other_tables", "ablation", "scaling", "fitting", "scoring",
    "shared_cores", "queries", "predictive", "series", "mixed_tables", "raw_tables", "outliers",
    "stages", "published_tables", "wide_tables", "monitor", "table_speed", "exported", "plugin",
    "curves", "onedal", "plain_kde", "bounds",
)  # fmt: skip


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    # A process for each, so that no peer's threads are left spinning beside the next timing.
    for part in parts:
        subprocess.run([sys.executable, "-m", f"bench.{part}"], check=True)


if __name__ == "__main__":
    main()
