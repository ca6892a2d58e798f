"""Prints each benchmark as a Markdown table."""

import argparse
import os
import platform

from .suites import SUITES


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"by default all: {', '.join(SUITES)}")
    parser.add_argument("--first-seed", type=int, default=1000, help="the solver was tuned on seeds below 100")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for name in arguments.suites or SUITES:
        print(f"\n{SUITES[name].__doc__}.\n")
        try:
            for index, row in enumerate(SUITES[name](arguments.first_seed)):
                print(
                    "| " + " | ".join(map(str, row)) + " |" + ("" if index else "\n|" + " --- |" * len(row)), flush=True
                )
        except ModuleNotFoundError as error:
            print(f"Skipped: {error.name} is missing. The extra `benchmarks` installs the peers.")


if __name__ == "__main__":
    main()
