"""The one Jinja environment that every target renders through."""

from functools import cache

import jinja2

from lmigen.resources import shipped_folder
from lmigen.version import __version__


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(shipped_folder("templates")),
        undefined=jinja2.StrictUndefined,
        autoescape=jinja2.select_autoescape(["html.jinja"], default_for_string=False),
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals["version"] = __version__
    return environment


def render(template: str, /, **context: object) -> str:
    """Render a file under templates/, such as "python/solve.py.jinja"."""
    return _environment().get_template(template).render(**context)
