"""Printing Markdown tables, and choosing the parts of a benchmark."""

import argparse
import time


def row(*cells):
    cells = (f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells)
    print("|", " | ".join(cells), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def table(title, names, rows):
    print(f"\n### {title}")
    header(*names)
    for cells in rows:
        row(*cells)


def timed(function, *arguments, **keywords):
    started = time.perf_counter()
    result = function(*arguments, **keywords)
    return result, time.perf_counter() - started


def main(description, parts):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    for name in parser.parse_args().parts or parts:
        if name not in parts:
            parser.error(f"unknown part {name!r}")
        parts[name]()
