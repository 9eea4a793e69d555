"""Time a new process that imports sparseglmm and fits cbpp, with a cold and a warm Numba cache."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import workloads
from benchmarks.harness import hardware, markdown_table

SCRIPT = """
import sys, pandas, sparseglmm
sparseglmm.fit(sys.argv[1], pandas.read_csv(sys.argv[2]), sys.argv[3]).bse
"""


def main():
    data, formula, family = workloads.make("cbpp", 100)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cbpp.csv")
        data.to_csv(path, index=False)
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(Path(folder, "cache"))}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has bytecode
        command = [sys.executable, "-c", SCRIPT, formula, path, family]
        for cache, repeat in (("cold", 1), ("warm", 5)):
            times = []
            for _ in range(repeat):
                started = time.perf_counter()
                done = subprocess.run(command, env=environment, check=True, capture_output=True)
                times.append(time.perf_counter() - started)
            rows.append([cache, f"{min(times):.2f}", done.stderr.decode().strip()])
    print(markdown_table(["Numba cache", "time (s)", "message"], rows))
    print(f"\nHardware: {hardware()}")


if __name__ == "__main__":
    main()
