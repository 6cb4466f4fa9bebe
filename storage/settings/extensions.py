"""`[extensions]`: code of the user's own, named as "module:NAME"."""

import pkgutil
from typing import Any, Literal, get_args

from pydantic import Field

from storage.errors import InputError
from storage.settings.section import Section

Series = Literal["load_kwh", "pv_kwh", "net_load_kwh", "price_eur_per_mwh"]
SERIES: tuple[str, ...] = get_args(Series)
PASSED: dict[str, object] = {}
"""What a Python program has passed in, by the reference that stands for it in the settings."""


class Extensions(Section):
    """Your own code, named as "module:NAME". The modules must be importable, in worker processes too."""

    devices: tuple[str, ...] = ()
    """Further kinds of device."""
    forecasters: dict[Series, str] = Field(default_factory=dict)
    """A function for each series that you forecast yourself."""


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
