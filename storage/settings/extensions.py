"""`[extensions]`: code of the user's own, named as "module:NAME"."""

import pkgutil
from typing import Any

from pydantic import Field

from storage.errors import InputError
from storage.settings.forecast import Series
from storage.settings.section import Section

PASSED: dict[str, object] = {}
"""What a Python program has passed in, by the reference that stands for it in the settings."""


class Extensions(Section):
    """Your own code, named as "module:NAME". The modules must be importable, in worker processes too."""

    devices: tuple[str, ...] = ()
    """Further kinds of device."""
    forecasters: dict[Series, str] = Field(default_factory=dict)
    """A function for each series that you forecast yourself."""
    gateways: tuple[str, ...] = ()
    """Further gateways through which `flexbid control` reaches devices."""


def import_named(setting: str, reference: str, *expected: Any) -> Any:
    """It must be of one of the `expected` types."""
    try:
        found = PASSED[reference] if reference in PASSED else pkgutil.resolve_name(reference)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f'flexbid.toml: {setting} names "{reference}", which cannot be imported ({error}). '
            'Write it as "module:NAME", and install the module or put its folder on PYTHONPATH.'
        ) from None
    if not isinstance(found, expected):
        wanted = " or ".join(kind.__name__.replace("Callable", "function") for kind in expected)
        given = f"{setting}: a {type(found).__name__} was passed in"
        place = given if reference in PASSED else f'flexbid.toml: {setting} names "{reference}"'
        raise InputError(f"{place}, which is no {wanted}.")
    return found
