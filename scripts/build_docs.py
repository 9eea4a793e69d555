"""Build the manual as a searchable site in build/site: python scripts/build_docs.py

The pages' code is run again for its output and plots, unless --as-written is given.
"""

import argparse
import inspect
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import api_reference
import run_docs
from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[1]
SOURCE, SITE = ROOT / "build" / "site-source", ROOT / "build" / "site"


def stage():
    """A copy in which the pages lie as in the repository, so that their links hold."""
    shutil.rmtree(SOURCE, ignore_errors=True)
    for folder in ("docs", "examples"):
        shutil.copytree(ROOT / folder, SOURCE / folder)
    (SOURCE / "benchmarks").mkdir()
    for name in ("benchmarks/README.md", "LICENSE"):
        shutil.copy(ROOT / name, SOURCE / name)
    readme = (ROOT / "README.md").read_text("utf-8")
    (SOURCE / "index.md").write_text(readme + contents(readme), "utf-8")


def contents(readme):
    """The sidebar, from the README's table of pages."""
    trees = []
    for task, links in re.findall(r"^\| (.+?) \| (\[.+) \|$", readme.split("## Manual")[1], re.M):
        pages = re.findall(r"\[(.+?)\]\((.+?)\.md\)", links)
        entries = "".join(f"{text[0].upper()}{text[1:]} <{path}>\n" for text, path in pages)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {task}\n\n{entries}```\n")
    return "".join(trees)


def reference():
    """The API page with whole docstrings, in place of their first sentences."""
    sections = {}
    for name, member in api_reference.callables():
        module, _, short = name.rpartition(".")
        home = ".".join(filter(None, ["sparseglmm", module]))
        own = _documented(member, module) if inspect.isclass(member) else None
        sections.setdefault(module.capitalize() or "Functions", []).append(_entry(home, short, own))
    errors = api_reference.sg.errors.__all__
    sections["Errors and warnings"] = [_entry("sparseglmm.errors", name, []) for name in errors]
    lines = ["# API reference\n\nOnly the names on this page are public.\n"]
    for heading in sorted(sections, key=lambda heading: heading != "Functions"):
        lines += [f"## {heading}\n", *sections[heading]]
    lines.append("## Results\n\nFunctions return these. Their modules are not public.\n")
    for kind, base, own in api_reference.result_pages():
        if kind.__name__ != "Relationship":
            lines.append(f"### {kind.__name__}\n")
            if base is not object:
                lines.append(f"It has all of [{base.__name__}](#{base.__name__.lower()}).\n")
            lines.append(_entry(kind.__module__, f"{kind.__name__}()", list(own)))
    return "\n".join(lines)


def _documented(kind, module):
    """The members for users: not a family's, nor those that scikit-learn adds."""
    names = [] if module == "families" else list(api_reference.members(kind))
    return [n for n in names if module != "sklearn" or n.startswith(("fit", "predict"))]


def _entry(module, name, members):
    """A function if `members` is None, and otherwise a class."""
    directive = f".. auto{'function' if members is None else 'class'}:: {module}.{name}\n"
    if members:
        directive += f"   :members: {', '.join(members)}\n"
    return f"```{{eval-rst}}\n{directive}```\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--as-written", action="store_true", help="keep the pages' own output")
    options = parser.parse_args()
    stage()
    if not options.as_written:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)  # some pages write files
            for page in sorted(SOURCE.rglob("*.md")):
                if page.parent.name != "benchmarks":
                    page.write_text(run_docs.rendered(page, draw=True), "utf-8")
            os.chdir(ROOT)
    (SOURCE / "docs" / "api.md").write_text(reference(), "utf-8")
    shutil.rmtree(SITE, ignore_errors=True)
    status = build_main(["-q", "-W", "-c", str(ROOT / "docs"), str(SOURCE), str(SITE)])
    if not status:
        print(f"Open {(SITE / 'index.html').relative_to(ROOT)} in a browser.")
    return status


if __name__ == "__main__":
    sys.exit(main())
