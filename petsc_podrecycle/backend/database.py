"""The options database that a PETSc object reads: the global one, or one given to PetscObjectSetOptions."""

from __future__ import annotations

import ctypes
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_void_p

from petsc4py import PETSc

from . import capi

PROBE = "podrecycle_probe"


def _prefixes_for(prefix: str) -> Iterator[str]:
    """In the order that PETSc tries them: -fieldsplit_NAME counts for the prefix fieldsplit_0_ too."""
    yield prefix
    for number in re.finditer(r"(?<=_)\d+_", prefix):
        yield from _prefixes_for(prefix[: number.start()] + prefix[number.end() :])


class Database:
    """Names have neither the dash nor the object's prefix."""

    def __init__(self, owner: PETSc.Object) -> None:
        self.prefix = owner.getOptionsPrefix() or ""
        self.handle = c_void_p()
        capi.call("PetscObjectGetOptions", c_void_p(owner.handle), byref(self.handle))

    def _full(self, name: str) -> bytes:
        return f"-{self.prefix}{name}".encode()

    def get(self, name: str) -> str | None:
        """The value, which is empty for a bare flag. The option then counts as used."""
        value, found = c_char_p(), c_int(0)
        capi.call("PetscOptionsFindPair", self.handle, None, self._full(name), byref(value), byref(found))
        return (value.value or b"").decode() if found.value else None

    def peek(self, *beginnings: str) -> dict[str, str]:
        """The options whose names begin so, without counting them as used. Values are single words."""
        found: dict[str, str] = {}
        for prefix in _prefixes_for(self.prefix):
            found = {**self._under(prefix, *beginnings), **found}
        return found

    def _under(self, prefix: str, *beginnings: str) -> dict[str, str]:
        pattern = rf"(?<!\S)-{re.escape(prefix)}((?:{'|'.join(beginnings)})\S*)(?: +(?!-[a-z])(\S+))?"
        return {name.lower(): value for name, value in re.findall(pattern, self._text(), re.IGNORECASE)}

    def _text(self) -> str:
        address = c_void_p()
        capi.call("PetscOptionsGetAll", self.handle, byref(address))
        text = ctypes.string_at(address).decode(errors="replace")
        capi.call("PetscFreeA", 1, 0, b"", b"", byref(address))
        return text

    @contextmanager
    def _without_pushed_prefixes(self) -> Iterator[None]:
        """PETSc puts a pushed prefix, such as DOLFINx's, before each name that is set. A probe shows it."""
        stack: list[str] = []  # whole prefixes, longest first
        while not stack or stack[-1]:
            if stack:
                capi.call("PetscOptionsPrefixPop", self.handle)
            capi.call("PetscOptionsSetValue", self.handle, f"-{PROBE}".encode(), None)
            stack.append(min(re.findall(rf"(?<!\S)-(\S*){PROBE}", self._text()), key=len))
        for prefix in stack:
            capi.call("PetscOptionsClearValue", self.handle, f"-{prefix}{PROBE}".encode())
        try:
            yield
        finally:
            for outer, inner in zip(stack[::-1], stack[-2::-1]):
                capi.call("PetscOptionsPrefixPush", self.handle, inner[len(outer) :].encode())

    def _set(self, name: str, value: str | None) -> None:
        if value is None:
            capi.call("PetscOptionsClearValue", self.handle, self._full(name))
        else:
            capi.call("PetscOptionsSetValue", self.handle, self._full(name), value.encode() or None)

    @contextmanager
    def overridden(self, values: Mapping[str, str]) -> Iterator[None]:
        """With these options for a while."""
        in_effect, present = self.peek(*values), self._under(self.prefix, *values)
        changed = [name for name, value in values.items() if in_effect.get(name) != value]
        with self._without_pushed_prefixes():
            for name in changed:
                self._set(name, values[name])
            try:
                yield
            finally:
                for name in changed:
                    self._set(name, present.get(name))
                    self.get(name)


def was_used(name: str) -> bool:
    """Has anyone read this option of the global database? The name has no dash."""
    used = c_int(0)
    capi.call("PetscOptionsUsed", None, name.encode(), byref(used))
    return bool(used.value)
