"""The command line: `python -m sparseglmm compile`."""

import argparse
import sys
import time
from collections.abc import Sequence

from sparseglmm import _kernel_cache, precompile
from sparseglmm.families import _FAMILIES
from sparseglmm.fitting.methods import METHODS


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command in the arguments, which are by default the program's."""
    parser = argparse.ArgumentParser(prog="python -m sparseglmm")
    purpose = "compile the kernels now, so that later fits need not"
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("compile", help=purpose, description=purpose).add_argument
    for option, names in (("--family", _FAMILIES), ("--method", METHODS)):
        wanted = f"only these, of: {', '.join(names)}"
        add(option, nargs="+", default=[], choices=list(names), metavar="NAME", help=wanted)
    options = parser.parse_args(arguments)

    folder = _kernel_cache.writable_folder()
    if folder is None:
        tried = " or ".join(map(str, _kernel_cache.folders()))
        sys.exit(f"Cannot write to {tried}. Set NUMBA_CACHE_DIR to a folder that can be written.")
    _kernel_cache.unsaved.clear()
    for heading, analyses in precompile.steps(options.family, options.method).items():
        started = time.perf_counter()
        count = precompile.run(analyses)
        print(f"{heading}: {count} analyses, {time.perf_counter() - started:.1f} s", flush=True)
    if _kernel_cache.unsaved:
        sys.exit(f"{len(_kernel_cache.unsaved)} kernels could not be written. Is {folder} full?")
    print(f"The kernels are in {folder}")


if __name__ == "__main__":
    main()
