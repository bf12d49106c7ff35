"""Run benchmarks and print a Markdown table for each. Exits 1 if a target is missed."""

import sys
from importlib import import_module

import psutil

NAMES = (
    "many_keys",
    "speed",
    "nested",
    "things",
    "wide_files",
    "shapes",
    "peers",
    "library",
    "accuracy",
    "drift",
    "real_counts",
    "paper",
    "live",
    "recovery",
    "registry",
    "dashboard",
    "watch",
    "flink",
)


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    met = True
    for name in names or NAMES:
        psutil.cpu_times_percent()
        figures = import_module(f"benchmarks.{name}").run()
        print(f"\n## {name}\n\n| Figure | Measured | Target | Detail |\n|---|---|---|---|")
        print("\n".join(figure.row() for figure in figures), flush=True)
        if (stolen := getattr(psutil.cpu_times_percent(), "steal", 0)) >= 1:
            print(f"\nThis machine's host withheld {stolen:.0f}% of its time; expect noise.")
        met &= all(figure.met for figure in figures)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
