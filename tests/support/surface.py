"""What users may rely on, one fact to a line. `python tests/support/surface.py` prints it."""

import argparse
import ast
import dataclasses
import inspect
import re
from functools import cached_property

import tnsp_gpu as tn
from tnsp_gpu.cli.commands import command_line
from tnsp_gpu.job.input.tables import known_tables
from tnsp_gpu.mps.environments import Overlap
from tnsp_gpu.mps.tebd import Observables
from tnsp_gpu.physics import Bond, DensityMatrices

_KEPT_SPECIALS = re.compile(r"__(?!init|class|getnewargs|subclass|new|repr|setattr|delattr)\w+__")


def names():
    for module, prefix in ((tn, "tn"), (tn.classic, "classic")):
        for name in module.__all__:
            yield from _described(f"{prefix}.{name}", getattr(module, name))
    for returned in (Bond, DensityMatrices, Observables, Overlap):
        yield from (line for line in _described(returned.__name__, returned) if "." in line)
    for instance in (tn.Lattice("chain", [2]), tn.Model.heisenberg()):
        prefix = f"tn.{type(instance).__name__}"
        yield from (f"{prefix}.{key}" for key in vars(instance) if not key.startswith("_"))


def _described(name, thing):
    if not inspect.isclass(thing):
        yield name + (_signature(thing) if callable(thing) else "")
        return
    if issubclass(thing, BaseException):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-2])
        return
    own = [base for base in thing.__mro__ if base.__module__.startswith("tnsp_gpu")]
    is_record = dataclasses.is_dataclass(thing) or (
        issubclass(thing, tuple) and thing is not tn.Term
    )
    yield name + ("" if is_record else _signature(thing))
    members = {key for base in own for key in (*vars(base), *inspect.get_annotations(base))}
    for key in sorted(members):
        member = inspect.getattr_static(thing, key, None)
        is_call = callable(getattr(thing, key, None)) and not isinstance(member, cached_property)
        if not key.startswith("_"):
            yield f"{name}.{key}" + (_signature(getattr(thing, key)) if is_call else "")
        elif is_call and not is_record and _KEPT_SPECIALS.fullmatch(key):
            yield f"{name}.{key}"


def _signature(function):
    signature = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature([p for p in plain if p.name != "self"]))


def job_keys():
    for path, table, _ in known_tables():
        for field in table.fields:
            kinds = getattr(field.type, "types", [field.type])
            words = [str(word) for kind in kinds for word in getattr(kind, "values", ())]
            place = f"job {path}{f'({table.tag})' if table.tag else ''}.{field.name}"
            yield place
            yield from (f"{place} = {word}" for word in words)


def options():
    [commands] = [a for a in command_line()._actions if isinstance(a, argparse._SubParsersAction)]
    for name, command in commands.choices.items():
        for action in command._actions[1:]:
            yield f"tnsp {name} {' '.join(action.option_strings) or action.dest}"


def result_keys(value, place="result"):
    if isinstance(value, list):
        for item in value:
            yield from result_keys(item, place)
    elif isinstance(value, dict):
        place += f"({value['method']})" if "method" in value else ""
        for key, item in value.items():
            yield f"{place}.{key}"
            if key not in ("job", "backend", "versions"):
                yield from result_keys(item, f"{place}.{key}")


def results():
    def run(size, *steps):
        lattice = {"kind": "chain" if len(size) == 1 else "square", "size": size}
        tables = {"lattice": lattice, "model": {"name": "heisenberg"}, "state": {"bond_dim": 2}}
        return tn.run(tables | {"step": [{"method": m, **keys} for m, keys in steps]}, device="cpu")

    cool, turn = {"tau": 0.3, "sweeps": 2}, {"dt": 0.1, "sweeps": 1}
    sample = {"contraction": "monte_carlo", "samples": 32, "distance": 1}
    descend = ("gradient", {"sweeps": 1, "samples": 16})
    yield from result_keys(
        run([1, 2], ("simple_update", cool), ("simple_update", turn), descend, ("measure", sample))
    )
    yield from result_keys(
        run([2], ("dmrg", {}), ("tebd", cool), ("tebd", turn), ("thermal", {"beta": 0.1}))
    )
    for size, method in (([1, 2], "simple_update"), ([2], "tebd")):
        yield from result_keys(run(size, (method, turn), (method, cool | {"restarts": 1})))


def surface():
    return sorted({*names(), *job_keys(), *options(), *results()})


def broken_promises(promised, found):
    """The lines of `promised` that a program can no longer rely on."""
    signatures = dict(line.partition("(")[::2] for line in found if line.endswith(")"))

    def is_kept(line):
        name, _, old = line.partition("(")
        if line in found or not (old and name in signatures):
            return line in found
        return serves_calls_of(f"({signatures[name]}", f"({old}")

    return [line for line in promised if not is_kept(line)]


def serves_calls_of(new, old):
    """Whether every call that suits the signature `old` means the same with `new`."""
    (new_places, new_keys, new_defaults), (places, keys, defaults) = map(_parameters, (new, old))
    renamable = sum(name not in keys for name in places if not name.startswith("*"))
    return (
        new_places[renamable : len(places)] == places[renamable:]
        and keys <= new_keys
        and defaults.items() <= new_defaults.items()
        and {*new_places[renamable:], *new_keys} <= {*places, *keys, *new_defaults}
    )


def _parameters(signature):
    """The positional ones in order, those that can be named, and the defaults as text."""
    found = ast.parse(f"def f{signature}: pass").body[0].args
    places = [argument.arg for argument in (*found.posonlyargs, *found.args)]
    keys = [argument.arg for argument in found.kwonlyargs]
    given = [
        *zip(reversed(places), reversed(found.defaults), strict=False),
        *zip(keys, found.kw_defaults, strict=True),
    ]
    defaults = {name: ast.unparse(value) for name, value in given if value is not None}
    named = {*places[len(found.posonlyargs) :], *keys, *["**"] * bool(found.kwarg)}
    return places + ["*"] * bool(found.vararg), named, defaults


if __name__ == "__main__":
    print(*surface(), sep="\n")
