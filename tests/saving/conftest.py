from results.conftest import mixed_data  # noqa: F401
