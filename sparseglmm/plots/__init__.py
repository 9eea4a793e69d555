"""Pictures of fits. Each function takes and returns matplotlib axes."""

from typing import Any

from sparseglmm._keywords import public

#: The module of each plot. Imports wait for first use.
_HOMES = {
    "areas": "small_areas",
    "forest": "estimates",
    "profile": "estimates",
    "sensitivity": "estimates",
    "predicted": "predictions",
    "caterpillar": "effects",
    "effects_qq": "effects",
    "half_normal": "diagnostics",
    "residuals": "diagnostics",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return public(f"{__name__}.{_HOMES[name]}", name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
