"""Run named benchmarks and print the tables that the docs quote.

Each public module here is one benchmark. Its `run(options)` yields `Table`s.
"""

import argparse
import ast
import importlib
import os
import re
from pathlib import Path

HERE = Path(__file__).parent


def main():
    summaries = {
        path.stem: ast.get_docstring(ast.parse(path.read_text())).splitlines()[0]
        for path in sorted(HERE.glob("[a-z]*.py"))
    }
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        epilog="\n".join(f"{name:20}{text}" for name, text in summaries.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="benchmarks, or `all`")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="small samples")
    size.add_argument("--full", action="store_true", help="the largest sizes too")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("JAXCONE_DATA"),
        help="the folder of public test problems (default: $JAXCONE_DATA)",
    )
    parser.add_argument("--write", action="store_true", help="update the docs' tables")
    options = parser.parse_args()
    names = list(summaries) if options.names == ["all"] else options.names
    if unknown := set(names) - set(summaries):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    if not names:
        parser.print_help()
    flag = " --quick" if options.quick else " --full" if options.full else ""
    for name in names:
        harness = importlib.import_module("bench._harness")
        for table in importlib.import_module(f"bench.{name}").run(options):
            text = table.markdown(
                f"`python -m bench {name}{flag}` on {harness.device()}."
            )
            print(f"\n{table.name}\n\n{text}", flush=True)
            if options.write:
                write(table.name, text)


def write(name, text):
    """Replace what stands between `<!-- table: NAME -->` and `<!-- end -->`."""
    block = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- end -->)", re.S)
    for page in (HERE.parent / "docs").rglob("*.md"):
        new, count = block.subn(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page.read_text())
        if count:
            page.write_text(new)
            return
    raise SystemExit(f"No page in docs/ has the marker <!-- table: {name} -->.")


if __name__ == "__main__":
    main()
