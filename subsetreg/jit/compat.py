"""Everything that relies on private parts of Numba. pyproject.toml caps its version.

We compile the steps that kernels call ourselves. Numba would optimise each one with all that it
calls, and generate machine code for it that never runs. The time for that grows steeply with the
depth of the calls. It would also compile a step again for each literal argument.

We also key the cache ourselves. Numba stamps a cached kernel by its own file alone, so after an
edit to a helper in another file, or an upgrade, it would run the old code.
"""

import hashlib
import inspect
import pickle
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils, codegen, compiler
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import infer_getattr, lower_builtin

UNCOUNTED = {"_nrt": False}  # Code that allocates nothing needs no reference counts.
PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from subsetreg\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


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
    """Return the signature and the code that `call` has inside kernels."""

    class Template(AbstractTemplate):
        key = call

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            assert not keywords, "Kernels pass arguments by position."
            return signature_of(tuple(map(types.unliteral, arguments)))

    infer_global(call, types.Function(Template))
    lower_builtin(call, types.VarArg(types.Any))(lower)


def native(define: Callable[..., Any]) -> Callable[[Function], Function]:
    """Return a function machine code. From Numba types, `define` gives a signature and a builder."""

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


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


@cache
def _imported(path: Path) -> list[Path]:
    """List the package's files that a file imports at its top."""
    files = []
    for module, names in _IMPORT.findall(_source(path)):
        base = PACKAGE.joinpath(*module.decode().split("."))
        if base.is_dir():
            files.append(base / "__init__.py")
            files += [base / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            files.append(base.with_suffix(".py"))
    return [file for file in files if file.is_file()]


@cache
def stamp(path: Path) -> str:
    """Return a digest of a file and of all that it imports from the package, however indirectly."""
    reached = [path]
    for file in reached:
        reached += [other for other in dict.fromkeys(_imported(file)) if other not in reached]
    digest = hashlib.sha256()
    for file in reached:
        digest.update(_source(file))
    return digest.hexdigest()[:16]


class _CheckedFiles(IndexDataCacheFile):
    """Files that count as absent if they are damaged, as by a full disk."""

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:  # Unpickling damaged bytes may raise anything.
            return {}

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        with suppress(OSError):
            super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        try:
            checksum, content = super().load(key)
            return pickle.loads(content) if zlib.crc32(content) == checksum else None
        except Exception:
            return None


class SourceCache(FunctionCache):
    """A kernel's cache, whose files are named for the stamp of its sources."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(inspect.getfile(function))
        self._prefix = f"{path.stem}.{function.__name__}-"
        self._stamp = stamp(path)
        self._cache_file = _CheckedFiles(
            cache_path=self.cache_path,
            filename_base=f"{self._impl.filename_base}.{self._stamp}",
            source_stamp=self._stamp,
        )

    def suits(self, context: Any) -> bool:
        """Return whether it holds machine code for this processor."""
        keys = self._cache_file._load_index()
        return any(processor == context.codegen().magic_tuple() for _, processor, _ in keys)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store machine code, and clear out what other sources left."""
        for file in Path(self.cache_path).glob(f"{self._prefix}*.nb[ic]"):
            if self._stamp not in file.name:
                with suppress(OSError):
                    file.unlink()
        super().save_overload(sig, data)


def use_source_cache(dispatcher: Any) -> None:
    """Store a kernel's machine code, unless neither the package's folder nor the user's is writable."""
    with suppress(RuntimeError, OSError):
        dispatcher._cache = SourceCache(dispatcher.py_func)


def has_stored_code(dispatcher: Any) -> bool:
    store = dispatcher._cache
    return isinstance(store, SourceCache) and store.suits(dispatcher.targetctx)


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
