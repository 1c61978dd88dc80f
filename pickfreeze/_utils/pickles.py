"""The format of pickled estimators, results and inputs.

A pickle names one function, ``pickfreeze._restore``, and gives it a class's bare name and the
format version. So a class may move to any file. Its name and its fields are the format: a change to
either needs a new version, a migration, and a sample in ``tests/stored``.

Only data are stored. What was fitted or planned is `Stored._transient`, and is made again.
`_surrogates.kept` has the one exception.
"""

from __future__ import annotations

from typing import Any, ClassVar, SupportsIndex

FORMAT_VERSION = 2
CLASSES: dict[str, type] = {}


class Stored:
    """A class whose objects users may have in a pickle."""

    _transient: ClassVar[tuple[str, ...]] = ()  # fields that a pickle holds as None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.__module__.startswith("pickfreeze."):
            CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        usual: Any = super().__reduce_ex__(2)
        if CLASSES.get(name := type(self).__name__) is not type(self):  # a user's subclass
            return usual
        _, (_, *arguments), state, *rest = usual
        if self._transient:
            state = state | dict.fromkeys(self._transient)
        return _restore, (name, FORMAT_VERSION, *arguments), state, *rest

    def __copy__(self) -> Any:
        """Unlike a pickle, a copy keeps everything."""
        twin = _restore(type(self), FORMAT_VERSION, *getattr(self, "__getnewargs__", tuple)())
        vars(twin).update(vars(self))
        return twin


def _restore(name: str | type, version: int, *arguments: Any) -> Any:
    """An empty object, to which pickle then gives its state."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This pickle has format version {version}, but this release reads only up to "
            f"{FORMAT_VERSION}. Upgrade pickfreeze."
        )
    cls: Any = CLASSES[name] if isinstance(name, str) else name
    return cls.__new__(cls, *arguments)


_restore.__module__ = "pickfreeze"
