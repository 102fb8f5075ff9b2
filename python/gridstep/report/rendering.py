"""Templates to HTML. Everything that a template prints is escaped."""

import base64
import hashlib
import re
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from gridstep.report import words
from gridstep.report.answer import breach_in_words

_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
"""Control codes, the marks that would turn the text after a name around, and what UTF-8 cannot hold."""
_FILTERS = (
    breach_in_words,
    words.amount,
    words.count,
    words.digits_for,
    words.hours,
    words.name,
    words.noun,
    words.number,
    words.percent,
    words.reading,
    words.tag,
)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gridstep.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {function.__name__: function for function in _FILTERS}
    environment.tests["known"] = words.known
    return environment


def render(template: str, sheets: tuple[str, ...], view: dict[str, Any]) -> str:
    """`sheets` are the style sheets to put inline. A page's policy admits only them, by their hash."""
    style = "".join((files("gridstep.report") / "templates" / name).read_text("utf-8") for name in sheets)
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    page = _environment().get_template(template)
    html = page.render(view, style=Markup(style), style_hash=digest, version=version("gridstep"))
    return _UNPRINTABLE.sub("\ufffd", html)
