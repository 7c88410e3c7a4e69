"""Pickles a model with the present value of all that the user's code reaches.

By itself cloudpickle sends an importable function as its name, and a worker would run its own copy
of the module, with the globals and the source that it had when the worker imported it.
"""

import contextlib
import dis
import functools
import inspect
import io
import pickle
import sys
import threading
import types
from collections.abc import Iterator
from typing import Any

import cloudpickle

from cyem._distributed.environment import Environment, import_global
from cyem._support.libraries import holds_no_parameters, is_users_module

_CACHED_FUNCTION = type(functools.cache(print))
_registry_lock = threading.Lock()


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _imported_inside(code: types.CodeType) -> Iterator[types.ModuleType]:
    """The modules that its own import statements could mean."""
    steps = dis.get_instructions(code)
    imports = (step.argval for step in steps if step.opname in ("IMPORT_NAME", "IMPORT_FROM"))
    names = {name.rpartition(".")[2] for name in imports}
    for name, module in list(sys.modules.items()) if names else ():
        is_named = name.rpartition(".")[2] in names
        if is_named and type(module) is types.ModuleType and is_users_module(module):
            yield module


def _fill_module(module: types.ModuleType, attributes: dict[str, Any]) -> None:
    vars(module).update(attributes)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _cached_property(function: Any, name: str) -> Any:
    made = functools.cached_property(function)
    made.attrname = name
    return made


class _Pickler(cloudpickle.Pickler):
    """Pickles a request, with the user's own modules by value and only what their code uses."""

    def __init__(
        self, file: io.BytesIO, names: set[str], unsendable: dict[int, Any], by_value: bool
    ) -> None:
        super().__init__(file)
        self.by_value, self.has_classes = by_value, False
        self.names = names  # what any code sent so far mentions, as a name or as a string
        self.unsendable = unsendable
        self.sent: set[types.ModuleType] = set()  # modules of which something goes by value
        self.copied: set[types.ModuleType] = set()  # those that go as modules
        self.left: set[types.ModuleType] = set()  # modules that workers import for themselves

    def reducer_override(self, value: Any) -> Any:
        """Return how to rebuild a value that cloudpickle would send wrongly or not at all."""
        if id(value) in self.unsendable:
            return import_global, self.unsendable[id(value)]
        if isinstance(value, types.ModuleType):
            return self._reduce_module(value)
        if type(value) is functools.cached_property:  # it may hold a lock
            return _cached_property, (value.func, value.attrname)
        is_class = issubclass(type(value), type)
        if not is_class and not isinstance(value, types.FunctionType | _CACHED_FUNCTION):
            return NotImplemented
        module = sys.modules.get(value.__module__)
        if module is not None and holds_no_parameters(module):
            return super().reducer_override(value)
        if is_class and issubclass(value, BaseException):  # it must come back as the same class
            return super().reducer_override(value)
        if isinstance(value, types.FunctionType):
            self._read(value)
        if module is not None and not self._sends(module):
            self.left.add(module)
            return super().reducer_override(value)
        if isinstance(value, _CACHED_FUNCTION):
            return _cached, (value.__wrapped__, value.cache_parameters())
        make, arguments, *rest = self._by_value(value, module)
        if is_class:
            # Without its tracking id the class is built anew, not laid over an earlier call's.
            arguments = (*arguments[:-2], None, arguments[-1])
            self.has_classes = True
        return make, arguments, *rest

    def _sends(self, module: types.ModuleType) -> bool:
        return is_users_module(module) if self.by_value else module.__name__ == "__main__"

    def _by_value(self, value: Any, module: types.ModuleType | None) -> Any:
        if module is None:
            return super().reducer_override(value)
        self.sent.add(module)
        with _registry_lock:
            if module.__name__ in cloudpickle.list_registry_pickle_by_value():
                return super().reducer_override(value)
            cloudpickle.register_pickle_by_value(module)
            try:
                return super().reducer_override(value)
            finally:
                cloudpickle.unregister_pickle_by_value(module)

    def _read(self, function: types.FunctionType) -> None:
        for code in _codes(function.__code__):
            strings = [*code.co_consts, *map(function.__globals__.get, code.co_names)]
            self.names.update(code.co_names, (item for item in strings if type(item) is str))
            self.left.update(_imported_inside(code))

    def _reduce_module(self, module: types.ModuleType) -> Any:
        """Return a copy with its numbers and whatever else code names, since it may hold more."""
        if not self._sends(module):
            self.left |= set() if holds_no_parameters(module) else {module}
            return NotImplemented
        self.sent.add(module)
        self.copied.add(module)
        attributes = {
            name: value
            for name, value in vars(module).items()
            if (name in self.names and not name.startswith("__"))
            or name == "__getattr__"
            or isinstance(value, int | float | complex | str)
        }
        return types.ModuleType, (module.__name__,), attributes, None, None, _fill_module


def _unsendable_globals(modules: set[types.ModuleType], names: set[str]) -> dict[int, Any]:
    """Find what cannot be pickled, such as locks, by id. A worker imports its own of these."""
    values = {}
    for module in modules:
        entries = {name: value for name, value in vars(module).items() if name in names}
        for owner, value in vars(module).items():
            if isinstance(value, type) and value.__module__ == module.__name__:
                entries |= {f"{owner}.{name}": item for name, item in vars(value).items()}
        for name, value in entries.items():
            if module.__name__ != "__main__" and not isinstance(value, types.ModuleType):
                try:
                    cloudpickle.dumps(value)
                except Exception:
                    values[id(value)] = module.__name__, name
    return values


def _follow(module: types.ModuleType, imported: set[types.ModuleType], names: set[str]) -> None:
    """Note a module that workers import. If it is the user's, note what its functions read."""
    name = module.__name__
    if module in imported or sys.modules.get(name) is not module or name == "__main__":
        return
    imported.add(module)
    if not is_users_module(module):
        return
    with contextlib.suppress(Exception):  # its source may be gone
        _, *functions = _codes(vars(module)["__loader__"].get_code(name))
        read = {name for code in functions for name in code.co_names}
        names |= read
        for value in map(vars(module).get, read):
            if (home := inspect.getmodule(value)) and is_users_module(home):
                _follow(home, imported, names)


def _pack(model: object, by_value: bool) -> tuple[bytes, Environment]:
    """Pickle a model, again whenever its code shows further names that it uses."""
    names: set[str] = set()
    unsendable: dict[int, Any] = {}
    while True:
        known, pickler = set(names), _Pickler(file := io.BytesIO(), names, unsendable, by_value)
        try:
            pickler.dump(model)
        except Exception:
            more = _unsendable_globals(pickler.sent, names)
            if more.keys() <= unsendable.keys():
                raise
            unsendable |= more
            continue
        # A module may have been sent before the code that reads its attributes was seen.
        if not any(vars(module).keys() & (names - known) for module in pickler.copied):
            break
    if by_value and "globals" in names:
        raise pickle.PicklingError("a function sent by value has only the globals that it names")
    if by_value and pickler.has_classes:
        pickle.loads(file.getvalue())  # not every metaclass lets a class be built from its parts
    imported: set[types.ModuleType] = set()
    for module in pickler.left:
        _follow(module, imported, names)
    return file.getvalue(), Environment(imported, unsendable.values(), names)


def pack(model: object) -> tuple[bytes, Environment]:
    """Return a model's pickle, and what that takes for granted on a worker."""
    try:
        return _pack(model, by_value=True)
    except Exception:
        return _pack(model, by_value=False)
