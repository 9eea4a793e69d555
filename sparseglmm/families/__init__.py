"""Response distributions. `sg.fit` takes one of these objects, or its name, as `family`."""

from typing import Any

from sparseglmm._keywords import public

#: name: (module, class). A family is imported when it is first used.
_FAMILIES = {
    "gaussian": ("continuous", "Gaussian"),
    "binomial": ("binomial", "Binomial"),
    "poisson": ("poisson", "Poisson"),
    "gamma": ("continuous", "Gamma"),
    "exponential": ("continuous", "Exponential"),
    "inverse_gaussian": ("continuous", "InverseGaussian"),
    "ordinal": ("ordinal", "Ordinal"),
    "multinomial": ("multinomial", "Multinomial"),
    "conditional_logit": ("conditional_logit", "ConditionalLogit"),
    "negative_binomial": ("negative_binomial", "NegativeBinomial"),
    "negative_binomial1": ("negative_binomial", "NegativeBinomial1"),
    "beta_binomial": ("beta_binomial", "BetaBinomial"),
    "double_binomial": ("double", "DoubleBinomial"),
    "double_poisson": ("double", "DoublePoisson"),
    "beta": ("beta", "Beta"),
    "tweedie": ("tweedie", "Tweedie"),
    "truncated_poisson": ("truncated", "TruncatedPoisson"),
    "truncated_negative_binomial": ("truncated", "TruncatedNegativeBinomial"),
    "cox": ("cox", "Cox"),
}
_MODULES = {name: module for module, name in _FAMILIES.values()}

__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return public(f"{__name__}.{_MODULES[name]}", name, methods=False)


def __dir__() -> list[str]:
    return __all__
