"""`[extensions]`: code of the user's own, named as "module:NAME"."""

import pkgutil
from typing import TypeVar

from storage.errors import InputError
from storage.settings.section import Section

Named = TypeVar("Named")


class Extensions(Section):
    """The modules must be importable, in worker processes too."""

    devices: tuple[str, ...] = ()


def import_named(setting: str, reference: str, expected: type[Named]) -> Named:
    try:
        found = pkgutil.resolve_name(reference)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f'flexbid.toml: {setting} names "{reference}", which cannot be imported ({error}). '
            'Write it as "module:NAME", and install the module or put its folder on PYTHONPATH.'
        ) from None
    if not isinstance(found, expected):
        raise InputError(f'flexbid.toml: {setting} names "{reference}", which is no {expected.__name__}.')
    return found
