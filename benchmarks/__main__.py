"""Print the table in docs/benchmarks.md. Name modules to run only those."""

import importlib
import sys

print("| Work | Measured | Target | Met |\n| --- | --- | --- | --- |")
for name in sys.argv[1:] or ("against_rebop", "traits", "landscapes", "commands", "analysis"):
    for row in importlib.import_module(f"benchmarks.{name}").rows():
        print(
            f"| {row.work} | {row.measured} | {row.target} | {'yes' if row.met else 'no'} |",
            flush=True,
        )
