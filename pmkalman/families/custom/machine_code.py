"""Compiling scalar terms to the C functions of `kernels.native.registry`, by LLVM.

That takes a few hundredths of a second, where Numba would take several seconds.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from pmkalman.families.custom.terms import Term, Value, plain_sigmoid
from pmkalman.kernels.native.registry import SIGNATURE

_FLOAT, _INT = ir.DoubleType(), ir.IntType(64)
_ARITHMETIC = {"add": "fadd", "multiply": "fmul", "divide": "fdiv", "negative": "fneg"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_IN_LLVM = ("sqrt", "fabs", "floor", "exp", "log", "pow", "sin", "cos")
_IN_C = ("expm1", "log1p", "tanh", "atan", "erf", "erfc", "lgamma")  # the rest is in SciPy
_engines: list[Any] = []  # they own the code

# The conditions, each with its outcome, without which a term is not needed.
Guards = dict[tuple[Term, bool], None]


def _scipy_address(name: str, arguments: int) -> int:
    """Of the version that takes doubles. Its last argument is a flag of Cython's."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    wanted = f"double ({'double, ' * arguments}int".encode()
    exported = vars(cython_special)["__pyx_capi__"]
    versions = [name, *(f"__pyx_fuse_{i}{name}" for i in range(3))]
    own = next(x for x in versions if x in exported and name_of(exported[x]).startswith(wanted))
    return get_cython_function_address(cython_special.__name__, own)


def _operands(term: Term) -> tuple[Value, ...]:
    """A sigmoid is written as the one term that it stands for."""
    return (plain_sigmoid(*term.operands),) if term.operation == "expit" else term.operands


def _guards(results: Sequence[Value]) -> dict[Term, Guards]:
    """Both branches of a choice would cost their calls, though only one is used."""
    found: dict[Term, Guards] = {}
    pending: list[tuple[Value, Guards]] = [(value, {}) for value in results]
    while pending:
        term, guards = pending.pop()
        if not isinstance(term, Term) or (term in found and found[term].keys() <= guards.keys()):
            continue
        guards = found[term] = {x: None for x in guards if x in found.get(term, guards)}
        for at, operand in enumerate(_operands(term)):
            is_branch = term.operation == "where" and at > 0
            own: Any = {(term.operands[0], at == 1): None} if is_branch else {}
            pending.append((operand, guards | own))
    return found


class _Writer:
    """Of one function. `inputs` names its two numbers, and then the entries of its array."""

    def __init__(self, function: ir.Function, inputs: Sequence[str]) -> None:
        self._function, self._inputs = function, list(inputs)
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._written: dict[Term, Any] = {}

    def write(self, results: Sequence[Value]) -> None:
        builder, self._guards = self._builder, _guards(results)
        for at, value in enumerate([*results, 0.0, 0.0][:3]):
            builder.store(self._value(value), builder.gep(self._function.args[-1], [_INT(at)]))
        builder.ret_void()

    def _value(self, value: Value) -> Any:
        if not isinstance(value, Term):
            return _FLOAT(float(value))
        if value not in self._written:
            self._written[value] = self._result(value, [self._value(x) for x in _operands(value)])
        return self._written[value]

    def _result(self, term: Term, operands: list[Any]) -> Any:
        builder, operation = self._builder, term.operation
        if not operands:
            at, given = self._inputs.index(operation), self._function.args
            return given[at] if at < 2 else builder.load(builder.gep(given[2], [_INT(at - 2)]))
        if operation == "expit":
            return operands[0]
        if operation in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[operation])(*operands)
        if operation in _COMPARISONS:
            return builder.uitofp(builder.fcmp_ordered(_COMPARISONS[operation], *operands), _FLOAT)
        if operation == "where":
            return builder.select(self._is(operands[0], True), *operands[1:])
        is_needed = ir.IntType(1)(1)
        for condition, outcome in self._guards[term]:
            is_needed = builder.and_(is_needed, self._is(self._value(condition), outcome))
        skipping = builder.block
        with builder.if_then(is_needed):
            called, calling = self._call(operation, operands), builder.block
        result = builder.phi(_FLOAT)
        result.add_incoming(called, calling)
        result.add_incoming(_FLOAT(0.0), skipping)
        return result

    def _is(self, condition: Any, outcome: bool) -> Any:
        return self._builder.fcmp_ordered("!=" if outcome else "==", condition, _FLOAT(0.0))

    def _call(self, name: str, operands: list[Any]) -> Any:
        module, types = self._function.module, [_FLOAT] * len(operands)
        if name not in (*_IN_LLVM, *_IN_C):
            kind = ir.FunctionType(_FLOAT, [*types, ir.IntType(32)])
            address = _INT(_scipy_address(name, len(types)))
            callee = self._builder.inttoptr(address, kind.as_pointer())
            return self._builder.call(callee, [*operands, ir.IntType(32)(0)])
        name = f"llvm.{name}.f64" if name in _IN_LLVM else name
        kind = ir.FunctionType(_FLOAT, types)
        return self._builder.call(
            module.globals.get(name) or ir.Function(module, kind, name), operands
        )


def compile_functions(functions: Sequence[Sequence[Value]], inputs: Sequence[str]) -> list[int]:
    """The address of each function, which has up to three results."""
    module = ir.Module()
    for at, results in enumerate(functions):
        _Writer(ir.Function(module, SIGNATURE, f"density_{at}"), inputs).write(results)
    with global_compiler_lock:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), jit=True
        )
        parsed = binding.parse_assembly(str(module))
        parsed.verify()
        _engines.append(engine := binding.create_mcjit_compiler(parsed, machine))
        engine.finalize_object()
        return [engine.get_function_address(f"density_{at}") for at in range(len(functions))]
