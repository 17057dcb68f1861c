"""Everything that relies on private parts of Numba. pyproject.toml caps its version.

We drive Numba's compiler ourselves, for three reasons. Its dispatcher would wait for the compiler
where we go on interpreting. It would optimise each step with all that it calls, and generate machine
code for it that never runs, at a cost that grows steeply with the depth of the calls. And it would
run passes that kernels have no use for.
"""

import pickle
from collections.abc import Callable
from functools import cache
from graphlib import TopologicalSorter
from types import SimpleNamespace
from typing import Any, TypeVar

from numba import njit, types
from numba.core import cgutils, codegen, compiler, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import infer_getattr, lower_builtin
from numba.misc.appdirs import AppDirs

UNCOUNTED = {"_nrt": False}  # Code that allocates nothing needs no reference counts.

# For closures, `with`, array expressions and the inlining of Numba's own IR, which kernels lack.
_NEEDLESS_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "nopython_rewrites",
    "annotate_types",
}

Function = TypeVar("Function", bound=Callable[..., Any])
Types = tuple[Any, ...]  # Numba's, of the arguments of a call


class _Pipeline(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (manager,) = super().define_pipelines()
        manager.passes = [one for one in manager.passes if one[0].name() not in _NEEDLESS_PASSES]
        manager.finalize()
        return [manager]


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Leave out the declarations, for each of which Numba would build a pass manager."""
        definitions = [function for function in module.functions if not function.is_declaration]
        module.data_layout = self._codegen._data_layout
        super()._optimize_functions(SimpleNamespace(functions=definitions))


class _StepLibrary(_Library):
    """One step's own code, which is only ever linked into a kernel's."""

    attributes: tuple[str, ...] = ()  # LLVM's, for the function that it is named after

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if self.name in function.name and not function.is_declaration:
                for attribute in self.attributes:
                    function.attributes.add(attribute)
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        """Link each step once. Callers come first, since the linker drops what nothing yet calls."""
        callees = {}
        waiting = list(self._linking_libraries)
        while waiting:
            if (library := waiting.pop()) not in callees:
                is_step = isinstance(library, _StepLibrary)
                callees[library] = library._linking_libraries if is_step else []
                waiting += callees[library]
        self._linking_libraries = list(TopologicalSorter(callees).static_order())[::-1]
        super().finalize()


def _compile(
    function: Callable[..., Any], arguments: Types, options: dict[str, Any], library: Any
) -> Any:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options | {"nopython": True})
    flags.no_compile = isinstance(library, _StepLibrary)
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(
        *contexts, function, arguments, None, flags, {}, library, _Pipeline
    )


def machine_code(function: Callable[..., Any], arguments: Types, options: dict[str, Any]) -> bytes:
    """Compile a kernel with these options of `njit`, in a form that any process can load."""
    with global_compiler_lock:
        library = _KernelLibrary(cpu_target.target_context.codegen(), function.__name__)
        library.enable_object_caching()
        result = _compile(function, arguments, options | {"nogil": True}, library)
        return bytes(serialize.dumps(result._reduce()))


def new_dispatcher(function: Callable[..., Any], choose: Callable[..., Any]) -> Any:
    """Make a dispatcher. For arguments that it has no code for, it calls what `choose` returns."""
    dispatcher = njit(function)
    dispatcher._compile_for_args = choose
    return dispatcher


def load(dispatcher: Any, arguments: Types, code: bytes) -> Callable[..., Any]:
    """Add the result of `machine_code` to a dispatcher, and return its entry point."""
    with global_compiler_lock:
        if arguments not in dispatcher.overloads:
            context = cpu_target.target_context
            context.refresh()
            dispatcher.add_overload(compiler.CompileResult._rebuild(context, *pickle.loads(code)))
        return dispatcher.overloads[arguments].entry_point


@cache
def processor() -> tuple[str, ...]:
    """Describe the processor for which code is made."""
    return tuple(cpu_target.target_context.codegen().magic_tuple())


def users_cache_folder() -> str:
    return str(AppDirs(appname="numba", appauthor=False).user_cache_dir)


def _register(
    call: Callable[..., Any], signature_of: Callable[..., Any], lower: Callable[..., Any]
) -> None:
    """Set the signature and the code that `call` has inside kernels."""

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
    def compiled(arguments: Types) -> Any:
        library = _StepLibrary(cpu_target.target_context.codegen(), function.__name__)
        library.attributes = attributes
        return _compile(function, arguments, options | {"no_cpython_wrapper": True}, library)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    _register(call, lambda arguments: compiled(arguments).signature, lower)


def type_attributes(numba_type: type, kind_of: Callable[[Any, str], Any]) -> None:
    """Let `kind_of(instance of the type, name)` give the type of each attribute, or None."""

    @infer_getattr
    class Attributes(AttributeTemplate):
        key = numba_type

        def generic_resolve(self, kind: Any, name: str) -> Any:
            return kind_of(kind, name)


def array_value(array: Any) -> Any:
    """Return the LLVM value of an array that `make_array` built."""
    return array._getvalue()


get_item_pointer = cgutils.get_item_pointer
get_or_insert_function = cgutils.get_or_insert_function
unpack_tuple = cgutils.unpack_tuple
