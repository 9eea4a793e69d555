"""What a result holds in place of rows that it does not have."""

from typing import Any, NoReturn

from sparseglmm.errors import ModelError


class Absent:
    """Stands for per-row data, so that any code that reaches for them stops with the reason.

    Its `length` and the `facts`, which become attributes, are all that is known of them.
    """

    def __init__(self, reason: str, length: int | None = None, **facts: Any) -> None:
        self._reason, self._length = reason, length
        vars(self).update(facts)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return self._refuse() if self._length is None else self._length

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise ModelError(self._reason)

    __array__ = __getitem__ = __iter__ = _refuse
