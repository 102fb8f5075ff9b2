"""What a reader found doubtful about a net, and every result on it says beside its verdict."""

from collections.abc import MutableMapping
from typing import Any

# One text with a sentence on each line, since pandapower's JSON and Excel files both keep a text.
_KEY = "import_caveats"


def caveats_of(net: MutableMapping[str, Any]) -> list[str]:
    """The sentences that a result on this net must say. `del net["import_caveats"]` withdraws them."""
    text = net.get(_KEY)
    return text.splitlines() if isinstance(text, str) else []


def add_caveat(net: MutableMapping[str, Any], sentence: str) -> None:
    net[_KEY] = "\n".join([*caveats_of(net), " ".join(sentence.split())])
