"""Extensions that a Python program passes in. While it calls, they stand in the settings as if named there."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from pydantic import ValidationError

from storage.errors import InputError
from storage.settings import Settings
from storage.settings.extensions import PASSED
from storage.settings.operations import SERIES
from storage.settings.operations import ExtensionsSettings as Extensions
from storage.settings.planning import VariantSettings

_BY_ROOT: dict[Path, "Passed"] = {}
_NUMBERS = itertools.count(1)


@dataclass(frozen=True)
class Passed:
    objects: Mapping[str, object]
    """By the references that the other fields hold."""
    strategies: Mapping[str, str]
    extensions: Extensions

    @classmethod
    def of(cls, strategies: Mapping[str, object], forecasters: Mapping[str, object], devices: Iterable[object]) -> Self:
        objects: dict[str, object] = {}

        def reference(each: object) -> str:
            objects[name := f"{type(each).__name__} passed in:{next(_NUMBERS)}"] = each
            return name

        if not all(isinstance(name, str) and name and name == name.strip() and "," not in name for name in strategies):
            raise InputError("strategies: a name must be text with no comma, and no space at either end.")
        own = {
            "devices": list(map(reference, devices)),
            "forecasters": {s: reference(f) for s, f in forecasters.items()},
        }
        try:
            extensions = Extensions.model_validate(own)
        except ValidationError:
            raise InputError(f"forecasters: name each by its series, one of: {', '.join(SERIES)}.") from None
        return cls(objects, {name: reference(each) for name, each in strategies.items()}, extensions)


@contextmanager
def passing(root: Path, passed: Passed) -> Iterator[None]:
    before, _BY_ROOT[root] = _BY_ROOT.get(root), passed
    PASSED.update(passed.objects)
    try:
        yield
    finally:
        for reference in passed.objects:
            PASSED.pop(reference, None)
        _BY_ROOT.pop(root, None)
        _BY_ROOT.update({root: before} if before else {})


def with_passed(root: Path, settings: Settings) -> Settings:
    """No other process has these objects, so all work stays in this one."""
    passed, named = _BY_ROOT.get(root), settings.extensions
    if passed is None or not passed.objects:
        return settings
    variants = {
        name: settings.strategies.get(name, VariantSettings.model_validate({})).model_copy(update={"base": reference})
        for name, reference in passed.strategies.items()
    }
    own = passed.extensions
    changed = {
        "strategies": settings.strategies | variants,
        "extensions": Extensions(devices=named.devices + own.devices, forecasters=named.forecasters | own.forecasters),
        "operations": settings.operations.model_copy(update={"workers": 1, "cluster": None}),
    }
    return settings.model_copy(update=changed)
