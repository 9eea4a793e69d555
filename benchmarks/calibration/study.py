"""What a study is, and how its cells are run and kept.

A cell is one analysis of one design. Sample k of a design is the same in every run, so cells can be
run apart, and each appends a line for each sample to its own file, so a run resumes.
"""

import json
import re
import time
import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import sparseglmm as sg

SAMPLES = 1000
QUIET = {"progress": False, "threads": 1}


@dataclass(frozen=True)
class Study:
    """Analyses of samples from some designs, and the tables that report them."""

    #: By name, a function from a random generator to a sample.
    designs: Mapping[str, Callable[[np.random.Generator], Any]]
    #: By name, a function from a sample to a dict of numbers, and perhaps a list "notes".
    analyses: Mapping[str, Callable[[Any], dict]]
    #: From {(design, analysis): a frame with a row for each sample} to Markdown tables.
    report: Callable[[dict], list[str]]
    #: The number of samples of those analyses that get fewer than `SAMPLES`.
    fewer: Mapping[str, int] = field(default_factory=dict)


def covers(limits, truth):
    """Missing limits do not cover."""
    lower, upper = limits
    return bool(lower <= truth <= upper)


def notes(result):
    """What the summary of a result says below its tables."""
    return list(result.summary().notes)


def _path(folder, design, analysis):
    return folder / (re.sub(r"\W+", "-", f"{design} {analysis}").strip("-") + ".jsonl")


def _read(path):
    """The records of a cell, less a last line that an interruption cut short."""
    return path.read_text().split("\n")[:-1] if path.exists() else []


def _analyse(analysis, sample):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            record = analysis(sample)
        except sg.errors.SparseGLMMError as error:
            record = {"refused": str(error)}
    said = [*record.pop("notes", ()), *(f"{w.category.__name__}: {w.message}" for w in caught)]
    return {**record, "said": "\n".join(said), "cost": time.process_time() - start}


def run(study, folder, design, analyses, samples):
    """Bring the cells of one design up to `samples` samples."""
    folder.mkdir(parents=True, exist_ok=True)
    paths, missing = {name: _path(folder, design, name) for name in analyses}, {}
    for name, path in paths.items():
        done = len(_read(path))
        missing[name] = range(done, samples * study.fewer.get(name, SAMPLES) // SAMPLES)
    for path in (paths[name] for name in analyses if missing[name]):
        path.write_text("".join(line + "\n" for line in _read(path)))
    for number in sorted(set().union(*missing.values())):
        sample = study.designs[design](np.random.default_rng([zlib.crc32(design.encode()), number]))
        for name in (name for name in analyses if number in missing[name]):
            record = _analyse(study.analyses[name], sample)
            with paths[name].open("a") as file:
                file.write(json.dumps(record, default=float) + "\n")


def load(study, folder):
    """The cells that have any samples."""
    cells = {}
    for design in study.designs:
        for analysis in study.analyses:
            if lines := _read(_path(folder, design, analysis)):
                cells[design, analysis] = pd.DataFrame(map(json.loads, lines))
    return cells
