"""Skip the tests marked `cholmod` without scikit-sparse, unless the run requires them."""

import os
from importlib.util import find_spec

import pytest

# A user property, since markers do not travel from xdist's workers to its controller.
USES_CHOLMOD = ("solver", "cholmod")


class RequireCholmod:
    """Fail a run in which no test marked `cholmod` passed."""

    def __init__(self):
        self.exercised = False

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and report.passed:
            self.exercised |= USES_CHOLMOD in map(tuple, report.user_properties)

    def pytest_sessionfinish(self, session):
        if not self.exercised and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        if not self.exercised:
            terminalreporter.write_line(
                "FAILED: SPARSEGLMM_REQUIRE_CHOLMOD=1, but no test marked cholmod passed.", red=True
            )


def pytest_configure(config):
    is_worker = hasattr(config, "workerinput")
    if os.environ.get("SPARSEGLMM_REQUIRE_CHOLMOD") == "1" and not is_worker:
        config.pluginmanager.register(RequireCholmod())


def pytest_collection_modifyitems(items):
    missing = find_spec("sksparse") is None
    for item in items:
        if item.get_closest_marker("cholmod"):
            item.user_properties.append(USES_CHOLMOD)
            if missing:
                item.add_marker(pytest.mark.skip(reason="scikit-sparse is not installed"))
