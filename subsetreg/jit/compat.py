"""Lets kernels call plain Python functions, which are optimised once, as part of the kernel.

Numba would optimise each function with all that it calls, and generate machine code for it that
never runs. The time for that grows steeply with the depth of the calls. It would also compile a
function again for each literal argument. This relies on Numba's internal `compile_extra`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])


class _Unoptimised(codegen.JITCodeLibrary):
    """Code that is only ever linked into other code."""

    attributes: tuple[str, ...] = ()  # LLVM's, for the function that it is named after

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if self.name in function.name and not function.is_declaration:
                for attribute in self.attributes:
                    function.attributes.add(attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _register(
    call: Callable[..., Any], signature_of: Callable[..., Any], lower: Callable[..., Any]
) -> None:
    """Give the signature and the code that `call` has inside kernels."""

    class Template(AbstractTemplate):
        key = call

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            assert not keywords, "Kernels pass arguments by position."
            return signature_of(tuple(map(types.unliteral, arguments)))

    infer_global(call, types.Function(Template))
    lower_builtin(call, types.VarArg(types.Any))(lower)


def native(define: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a function machine code. From Numba types, `define` gives a signature and a builder."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return define(*signature.args)[1](context, builder, signature, values)

    def decorate(function: Function) -> Function:
        _register(function, lambda arguments: define(*arguments)[0], lower)
        return function

    return decorate


def register_step(
    call: Callable[..., Any],
    function: Callable[..., Any],
    options: dict[str, Any],
    *attributes: str,
) -> None:
    """Make `call` mean `function` inside kernels, with these options of `njit` and of LLVM."""

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        unwrapped = {"nopython": True, "no_cpython_wrapper": True}
        cpu_target.options.parse_as_flags(flags, options | unwrapped)
        flags.no_compile = True
        library = _Unoptimised(cpu_target.target_context.codegen(), function.__name__)
        library.attributes = attributes
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    _register(call, lambda arguments: compiled(arguments).signature, lower)
