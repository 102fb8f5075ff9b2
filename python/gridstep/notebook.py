"""How a result shows in a notebook, without knowing the report that draws it."""

from collections.abc import Callable
from typing import Any, ClassVar


class ShownInNotebooks:
    _to_html: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return ShownInNotebooks._to_html(self)


def show_with(to_html: Callable[[Any], str]) -> None:
    """The package's `__init__` names the function, so it is set before any result exists."""
    ShownInNotebooks._to_html = to_html
