"""What blocks and ports share: classes whose attributes declare what each instance has.

A part that is declared in a class body is shared by every instance of that class. So reading `self.tank` gives a view:
a copy of the part that knows the block it was reached from, and the path from there.
"""

import contextlib
import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import numpy as np

from plantwire.blocks.containers import leaves
from plantwire.blocks.errors import ModelError, caller, located, outside_caller, suggest, warn_user
from plantwire.blocks.expressions import Expr, Vector, fold, rebuilt
from plantwire.blocks.nesting import run_build
from plantwire.blocks.variables import REQUIRED, STEADY, Declaration, Option, Param, Species, axes_of, option, param

_HOW_TO_HOLD = (
    "A part is an instance that is assigned to the block, alone or in a list. Many variables are one var(over=...)"
)


class Place(NamedTuple):
    """A dotted path, and the block or class-body declaration that it starts from."""

    root: Any
    path: str


class Reference(Vector):
    """A whole vector variable. Unlike a vector of expressions, it has a path of its own."""

    __slots__ = ("place",)
    place: Place


@dataclass(frozen=True)
class Published:
    """A member that is another name for a variable, a parameter or a port further inside."""

    path: str


class _Member:
    """A descriptor that replaces a declaration in the class, and gives each instance its own view of it."""

    def __init__(self, name: str, declared: Any) -> None:
        self.name = name
        self.declared = declared

    def __get__(self, owner: "Component | None", cls: type | None = None) -> Any:
        return self.declared if owner is None else owner._read(self.name)


class _Formula:
    """A descriptor for an expression in a class body. Each instance reads it in terms of its own variables."""

    def __init__(self, written: Expr) -> None:
        self.written = written

    def __get__(self, owner: "Component | None", cls: type | None = None) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if owner is not None and (place := place_of(node)):
                with contextlib.suppress(LookupError):  # it may belong to a block further out
                    return owner._follow(owner._path_to(place))  # type: ignore[no-any-return]
            return Vector(node.payload, args) if isinstance(node, Vector) else rebuilt(node, args)

        return self.written if owner is None else fold(self.written, visit)


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(param, option))
class Component:
    """What blocks and ports share. Its own attributes begin with an underscore, to leave every name to the user."""

    _declared: ClassVar[dict[str, Any]] = {}
    _history: ClassVar[list[tuple[str, Any]]] = []  # the declarations of the class and its bases, overridden ones too

    def __init_subclass__(cls) -> None:
        inherited = [base for base in reversed(cls.__mro__[1:]) if issubclass(base, Component)]
        cls._history = [entry for base in inherited for entry in base._history]
        cls._declared = {}
        for base in inherited:
            cls._declared |= {name: each.declared for name, each in vars(base).items() if isinstance(each, _Member)}
        plain = [base for base in reversed(cls.__mro__) if not issubclass(base, Component)]
        mixed_in = {
            name: value
            for base in plain
            for name, value in vars(base).items()
            if (_is_member(value) or isinstance(value, Expr)) and inspect.getattr_static(cls, name) is value
        }
        body = {name: value for name, value in (mixed_in | dict(vars(cls))).items() if not name.startswith("_")}
        flat = [*cls._declared.values(), *(value for value in body.values() if not _is_nested(value))]
        for name, value in body.items():
            if _is_nested(value) and name not in cls._declared and not _are_new(value, leaves("", flat)):
                continue
            before = cls._declared.get(name)
            if isinstance(before, Component | list | tuple) and not _is_member(value):
                fault = f"{cls.__name__}: the part {name} can be replaced by another part only, not by {value!r}"
                raise ModelError(located(fault, caller()))
            if isinstance(before, Option) and not isinstance(value, Option):
                value = Option(value, before.doc)
            elif isinstance(before, Declaration) and not isinstance(value, Declaration | Component):
                value = before.changed(value=value)
            if _is_member(value):
                cls._check_name(name)
                if isinstance(value, Param) and (
                    twins := [key for key, each in cls._declared.items() if each is value and key != name]
                ):
                    fault = f"{cls.__name__}: {twins[0]} and {name} are two parameters that change independently"
                    remedy = (
                        f"Declare each with its own param(), or {name} = param(default={twins[0]}) to let it follow"
                    )
                    warn_user(located(f"{fault}. {remedy}", caller()))
                cls._declared[name] = value
                cls._history.append((name, value))
                setattr(cls, name, _Member(name, value))
            elif isinstance(value, Expr):
                setattr(cls, name, _Formula(value))

    def __new__(cls, *args: Any, **keywords: Any) -> Self:
        self = object.__new__(cls)
        # `_custom` marks an instance that was given attributes by hand, and so shares its equations with no other.
        vars(self).update(_members={}, _options={}, _values={}, _keywords={}, _place=None, _source=caller())
        vars(self).update(_built=False, _building=False, _custom=False, _identity=object())
        # A copy of the instance must take along the declarations that its parts' parameters refer to.
        vars(self)["_history"] = cls._history
        return self

    def __init__(self, *args: Any, **keywords: Any) -> None:
        if args:
            self._refuse("takes keywords only, such as name=value")
        vars(self)["_keywords"] = keywords
        # A part that is given an option of the enclosing class is built later, once for each instance of that class.
        if not any(map(_is_pending, keywords.values())):
            self._build()

    def build(self) -> None:
        """Override this to add members that depend on options: `self.cells = [Cell() for _ in range(self.n)]`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._read(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._place is not None or (not self._building and name in self._declared):
            remedy = f"Give {name} to its constructor, or to params= of the run"
            self._refuse(f"is fixed once made. {remedy}. An equation is written: yield self.{name} == ...")
        if not name.startswith("_") and self._takes(name, value):
            self._check_name(name)
            vars(self).pop(name, None)
            self._hold(name, value)
            if self._building and isinstance(value, list) and name not in self._declared:
                vars(self)[name] = self._read(name)  # `build` may go on to change the list
        else:
            vars(self)[name] = value
        vars(self)["_custom"] = self._custom or not self._building

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._members]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self._keywords.items())})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def _build(self) -> None:
        """Fix the options' values, make the members, and put the other keywords into `_values`."""
        vars(self).update(_built=True, _building=True)
        keywords = dict(self._keywords)
        if "time_unit" in keywords:
            vars(self)["time_unit"] = keywords.pop("time_unit")
        for name, declared in self._declared.items():
            if isinstance(declared, Option):
                self._options[name] = value = _detached(self._filled(keywords.pop(name, declared.default)))
                if value is REQUIRED:
                    self._refuse(f"needs {name}=...")
                if isinstance(value, type) and isinstance(declared.default, Component):
                    self._refuse(f"option {name} takes a block, not a class. Call it: {value.__name__}(...)")
                if isinstance(value, Component):
                    self._members[name] = value._unbound()
            elif isinstance(declared, Component) and isinstance(keywords.get(name), Component):
                self._options[name] = self._members[name] = keywords.pop(name)._unbound()
        for name, declared in self._declared.items():
            if name not in self._options and name not in self._members:
                self._hold(name, self._filled(declared))
        run_build(self.build, self._source)
        for name in self._adopt_lists():
            del vars(self)[name]
        vars(self)["_building"] = False
        if (start := keywords.pop("start", None)) is None:
            start = {}
        if isinstance(start, str) and start == STEADY:
            start = {"": STEADY}
        if not isinstance(start, Mapping):
            self._refuse("takes start as a dict, such as start={'level': 2}, or start='steady'")
        for name in keywords:
            if name.partition(".")[0] not in self._members:
                self._refuse(f"has no parameter {name!r}.{suggest(name, [*self._members, *self._options])}")
        self._values.update({name: (value, False) for name, value in keywords.items()})
        self._values.update({name: (value, True) for name, value in start.items()})

    def _adopt_lists(self) -> list[str]:
        """Take the lists of parts that `build` has filled as members, and return their names."""
        found = [
            name for name, each in vars(self).items() if name[0] != "_" and type(each) is list and _is_member(each)
        ]
        adopted = []
        for name in sorted(found, key=lambda name: name not in self._members):
            if self._takes(name, vars(self)[name]):
                self._check_name(name)
                self._hold(name, vars(self)[name])
                adopted.append(name)
        return adopted

    def _takes(self, name: str, value: Any) -> bool:
        """Whether a value becomes a member. A nested list that refers to other members, such as pairs, does not."""
        if not _is_nested(value):
            return _is_member(value)
        places = [part._place for _, part in leaves(name, value) if part._place]
        if not all(_same(root, self) and path.partition(".")[0] == name for root, path in places):
            return False
        others = [(path, part) for path, part in self._parts() if path.partition(".")[0] != name]
        return _are_new([part._unbound() for _, part in leaves(name, value)], others)

    def _filled(self, value: Any) -> Any:
        """The value with this instance's options in place of their declarations."""
        if not _is_pending(value):
            return value
        if isinstance(value, Option):
            return next(self._options[name] for name, each in self._history if each is value)
        if isinstance(value, Declaration):
            given = {field.name: getattr(value.payload, field.name) for field in fields(value.payload)}
            return value.changed(**{name: self._filled(each) for name, each in given.items()})
        if isinstance(value, Component):
            part = type(value)(**{name: self._filled(each) for name, each in value._keywords.items()})
            vars(part)["_source"] = value._source
            return part
        filled = [self._filled(each) for each in value]
        return tuple(filled) if isinstance(value, tuple) else filled

    def _hold(self, name: str, value: Any) -> None:
        """Store a member. What is already inside under another name is stored as its path, and all else as it is."""
        if isinstance(value, list | tuple):
            if not _is_nested(value) and (paths := self._paths_elsewhere(name, value)):
                self._members.pop(name, None)
                self._members.update({f"{name}.{index}": Published(path) for index, path in enumerate(paths)})
            else:
                self._members[name] = _unbound(value)
        elif not isinstance(value, Declaration) and (place := place_of(value)) and place.path:
            self._members[name] = Published(self._path_to(place))
        else:
            self._members[name] = value

    def _paths_elsewhere(self, name: str, parts: Iterable["Component"]) -> list[str]:
        """The paths of a list's ports or parts, if all are inside this component under other names; else empty."""
        known = {part._identity: f"{path}." for path, part in self._parts() if path.partition(".")[0] != name}
        known[self._identity] = ""
        paths = []
        for part in parts:
            root, path = part._place or (part, "")
            if root._identity not in known or (_same(root, self) and path.partition(".")[0] in (name, "")):
                return []
            paths.append((known[root._identity] + path).rstrip("."))
        return paths

    def _path_to(self, place: Place) -> str:
        """The path from this component to a place that was reached through it, or through one of its members."""
        if _same(place.root, self):
            return place.path
        names = [name for name, part in self._parts() if _same(part, place.root)]
        if not names and self._building and self._adopt_lists():
            names = [name for name, part in self._parts() if _same(part, place.root)]
        if not names:
            known = [*self._members.items(), *self._history, *type(self)._history]
            names = [name for name, each in known if _same(each, place.root)][:1]
        if len(names) != 1:
            what = f"{type(place.root).__name__}.{place.path}" if place.path else "a declaration"
            fault = (
                "is used under several names, so reach it by name" if names else f"is not part of it. {_HOW_TO_HOLD}"
            )
            raise LookupError(f"{what} {fault}")
        return f"{names[0]}.{place.path}" if place.path else names[0]

    def _parts(self) -> Iterator[tuple[str, "Component"]]:
        """The blocks and ports directly inside, by name."""
        for name, member in self._members.items():
            if isinstance(member, Component):
                yield name, member
            elif isinstance(member, tuple):
                yield from leaves(name, member)

    def _read(self, name: str) -> Any:
        root, prefix = (self._place.root, self._place.path + ".") if self._place else (self, "")
        member = self._members.get(name)
        if member is None and not self._built:
            if any(map(_is_pending, self._keywords.values())):
                return Expr("reference", payload=Place(root, prefix + name))
            self._build()
            return getattr(self, name)
        if isinstance(member, Declaration):
            return _reference(Place(root, prefix + name), member)
        if isinstance(member, Component | tuple):
            return _viewed(member, root, prefix + name)
        if isinstance(member, Published):
            return self._follow(member.path)
        if name in self._options:
            return self._options[name]
        if self._members.get(f"{name}.0"):
            listed = (self._members.get(f"{name}.{index}") for index in itertools.count())
            return [self._follow(each.path) for each in itertools.takewhile(bool, listed)]
        known = [*self._members, *self._options]
        raise AttributeError(located(f"{type(self).__name__} has no {name!r}.{suggest(name, known)}", caller()))

    def _follow(self, path: str) -> Any:
        """What a dotted path inside this component leads to."""
        found: Any = self
        for step in path.split("."):
            if isinstance(found, Component):
                found = found._read(step)
            elif isinstance(found, Expr) and found.op == "reference":
                found = Expr("reference", payload=Place(found.payload.root, f"{found.payload.path}.{step}"))
            else:
                found = found[int(step) if isinstance(found, list) else step]
        return found

    def _view(self, place: Place | None) -> Self:
        view = object.__new__(type(self))
        vars(view).update(vars(self), _place=place)
        return view

    def _unbound(self) -> Self:
        return self._view(None) if self._place else self

    @classmethod
    def _check_name(cls, name: str) -> None:
        if name in ("start", "build", "equations", "initial_equations", "time_unit", "experiment", "icon"):
            raise ModelError(located(f"{cls.__name__}: the name {name!r} is reserved. Choose another", caller()))

    def _refuse(self, fault: str) -> None:
        raise ModelError(located(f"{type(self).__name__} {fault}", outside_caller()))


def place_of(thing: object) -> Place | None:
    """Where a variable, a port or a part is; None for anything else."""
    if isinstance(thing, Component):
        return thing._place or Place(thing, "")
    if isinstance(thing, Declaration):
        return Place(thing, "")
    if isinstance(thing, Reference):
        return thing.place
    return thing.payload if isinstance(thing, Expr) and thing.op == "reference" else None


def _reference(place: Place, declaration: Declaration) -> Expr:
    over = declaration.payload.over
    return Expr("reference", payload=place) if over is None else _references(place, axes_of(over))


def _references(place: Place, axes: list[tuple[Species, ...]]) -> Reference:
    names = [species.name for species in axes[0]]
    places = [Place(place.root, f"{place.path}.{name}") for name in names]
    vector = Reference(
        names, (_references(each, axes[1:]) if axes[1:] else Expr("reference", payload=each) for each in places)
    )
    vector.place = place
    return vector


def _unbound(parts: Any) -> Any:
    return parts._unbound() if isinstance(parts, Component) else tuple(map(_unbound, parts))


def _viewed(parts: Any, root: Any, path: str) -> Any:
    if isinstance(parts, Component):
        return parts._view(Place(root, path))
    return [_viewed(each, root, f"{path}.{index}") for index, each in enumerate(parts)]


def _detached(value: Any) -> Any:
    """A list, a dict or an array as a copy, so that a later change by its owner does not reach into the block."""
    return value.copy() if type(value) in (list, dict, np.ndarray) else value


def _same(first: object, second: object) -> bool:
    if isinstance(first, Component) and isinstance(second, Component):
        return first._identity is second._identity
    return first is second


def _is_member(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(True for _ in leaves("", value)) and all(
            isinstance(each, Component) for _, each in leaves("", value)
        )
    return isinstance(value, Option) or place_of(value) is not None


def _is_nested(value: Any) -> bool:
    """Whether this is a list of lists of parts."""
    return (
        isinstance(value, list | tuple) and _is_member(value) and not all(isinstance(each, Component) for each in value)
    )


def _are_new(parts: Any, others: Iterable[tuple[str, Any]]) -> bool:
    """Whether the parts in nested lists are all new: none is among `others`, or was reached through a block."""
    known = {each._identity for _, each in others if isinstance(each, Component)}
    return not any(part._place or part._identity in known for _, part in leaves("", parts))


def _is_pending(value: Any) -> bool:
    if isinstance(value, Declaration):
        attributes = vars(value.payload).values()
        return any(isinstance(each, Option) for each in attributes) or _is_pending(value.payload.over)
    if isinstance(value, Component):
        return not value._built and any(map(_is_pending, value._keywords.values()))
    if isinstance(value, list | tuple):
        return any(isinstance(each, Option | Component | list | tuple) and _is_pending(each) for each in value)
    return isinstance(value, Option)
