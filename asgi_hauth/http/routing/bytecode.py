"""Reads from a function's code what it does with its variables, without running it."""

import dis
import functools
from collections.abc import Iterator
from itertools import pairwise, takewhile
from types import CodeType
from typing import NamedTuple

_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")


class Access(NamedTuple):
    """`self.post(request)` is a call, on the variable `self`, with the attributes `("post",)`."""

    variable: str
    attributes: tuple[str, ...]
    is_call: bool


@functools.lru_cache(maxsize=4096)
def accesses_in(code: CodeType) -> tuple[Access, ...]:
    """Each use of a local or closed-over variable. `super()` counts as the first argument."""
    return tuple(dict.fromkeys(access for part in _with_nested(code) for access in _accesses(part)))


@functools.lru_cache(maxsize=4096)
def attributes_of(code: CodeType, variable: str | None) -> tuple[str, ...]:
    accesses = accesses_in(code)
    return tuple(each.attributes[0] for each in accesses if each.variable == variable and each.attributes)


def names_in(code: CodeType) -> list[str]:
    """The globals and attributes that the code names."""
    return list(dict.fromkeys(name for part in _with_nested(code) for name in part.co_names))


@functools.lru_cache(maxsize=4096)
def sets_request_method(code: CodeType) -> bool:
    """Whether the code assigns to `request.method`, or to the like on `req` or `self._request`."""
    steps = (pair for part in _with_nested(code) for pair in pairwise(dis.get_instructions(part)))
    stores = (owner for owner, step in steps if step.opname == "STORE_ATTR" and step.argval == "method")
    return any("req" in str(owner.argval) for owner in stores)


def first_argument(code: CodeType) -> str | None:
    return code.co_varnames[0] if code.co_argcount else None


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _accesses(code: CodeType) -> Iterator[Access]:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    # The instructions of a call differ by release, but a call always starts where its callee does.
    calls = {_start(step) for step in steps if step.opname.startswith("CALL")}
    for index, step in enumerate(steps):
        if "LOAD_FAST" in step.opname or step.opname == "LOAD_DEREF":
            # From Python 3.13, one instruction can load two variables.
            *others, name = step.argval if isinstance(step.argval, tuple) else [step.argval]
            yield from (Access(other, (), False) for other in others)
            chain = takewhile(lambda later: later.opname in _ATTRIBUTE, steps[index + 1 : index + 9])
            yield Access(name, tuple(later.argval for later in chain), _start(step) in calls)
        elif step.opname == "LOAD_GLOBAL" and step.argval == "super" and (owner := first_argument(code)):
            attributes = [later.argval for later in steps[index:] if later.opname in _ATTRIBUTE]
            yield Access(owner, tuple(attributes[:1]), True)


def _start(step: dis.Instruction) -> object:
    return step.positions and (step.positions.lineno, step.positions.col_offset)
