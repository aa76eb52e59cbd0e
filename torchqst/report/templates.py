"""The HTML templates of this folder."""

import jinja2


def load_environment() -> jinja2.Environment:
    """It escapes every value, and fails on a name that it was not given."""
    return jinja2.Environment(
        loader=jinja2.PackageLoader("torchqst.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
