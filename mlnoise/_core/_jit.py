"""Numba compilation, with a disk cache that cannot go stale.

Numba's own cache checks only the file that defines a function, not the files it inlines from,
and it fails on a damaged file or with nowhere to write. This one files each entry under a hash of
the whole package but the parts that no kernel imports. It rests on private names of Numba, so
whatever it cannot read or write, for any reason, is simply compiled again.
"""

import contextlib
import copy
import functools
import hashlib
import os
import pickle
import pkgutil
import shutil
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import scipy
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_NO_KERNELS = "plots", "patch/_neuroml", "patch/_neuron", "patch/_report", "patch/_theory"
_DIGEST = hashlib.sha256().digest_size
_KEPT = 8  # versions of the source whose kernels stay on disk
_KERNELS: list[Any] = []


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile on first call: cached on disk, free of the GIL, with IEEE division."""

    def compile_lazily(function: Function) -> Function:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options
        cached = settings.pop("cache", True)
        compiled = numba.njit(**settings)(function)
        _KERNELS.append(compiled)
        if cached:
            _attempt(_attach, compiled, function)
        return cast(Function, compiled)

    return compile_lazily


def formula(function: Function) -> Function:
    """Leave a function as plain Python, for arrays, and let kernels call it too."""
    return cast(Function, register_jitable(error_model="numpy", forceinline=True)(function))


def subroutine(function: Function) -> Function:
    """Make a `formula` that is too long to copy into its callers.

    It compiles faster than a `kernel`, since Python is given no way into the compiled code.
    """
    return cast(Function, register_jitable(error_model="numpy")(function))


def compiling() -> bool:
    """Say whether any thread is compiling a kernel that the cache did not have."""
    return bool(_attempt(any, (k.is_compiling and k.stats.cache_misses for k in _KERNELS)))


def idle() -> contextlib.AbstractContextManager[Any]:
    """Keep any thread from compiling: Numba then records every warning, and shows none."""
    lock = _attempt(pkgutil.resolve_name, "numba.core.compiler_lock:global_compiler_lock")
    return lock or contextlib.nullcontext()


def _attempt(action: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Return None if the action fails. Every use of Numba's private names passes through here."""
    with contextlib.suppress(Exception):
        return action(*args, **kwargs)
    return None


def _attach(compiled: Any, function: Callable[..., Any]) -> None:
    if _is_hashed(Path(function.__code__.co_filename)):
        cache = copy.copy(compiled._cache)  # Numba's stand-in, which does nothing
        cache.load_overload = functools.partial(_attempt, _load, function)
        cache.save_overload = functools.partial(_attempt, _save, function)
        compiled._cache = cache


def _load(function: Callable[..., Any], signature: Any, context: Any) -> Any:
    from numba.core.compiler import CompileResult

    context.refresh()
    for path in _paths(function, signature, context.codegen()):
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
                saved, code = pickle.loads(content[_DIGEST:])
                if saved == signature:
                    return CompileResult._rebuild(context, *code)
    return None


def _save(function: Callable[..., Any], signature: Any, compiled: Any) -> None:
    """Write one file for each signature, with a checksum."""
    from numba.core.serialize import dumps

    if compiled.library.has_dynamic_globals:  # addresses that hold only in this process
        return
    content = dumps((signature, compiled._reduce()))
    for path in _paths(function, signature, compiled.codegen):
        draft = path.with_name(uuid.uuid4().hex[:16] + ".tmp")
        with contextlib.suppress(OSError):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
            _attempt(_prune, path.parent)
            return


def _prune(current: Path) -> None:
    """Remove the folders least recently written. A process that still wants one compiles again."""
    others = set(current.parent.glob("numba-" + "[0-9a-f]" * 16)) - {current}
    for folder in sorted(others, key=os.path.getmtime, reverse=True)[_KEPT - 1 :]:
        shutil.rmtree(folder, ignore_errors=True)


def _paths(function: Callable[..., Any], signature: Any, codegen: Any) -> list[Path]:
    """Return where an entry may be, in order of preference. Names are short, for Windows."""
    from numba.core.serialize import dumps
    from numba.misc.appdirs import user_cache_dir

    if _source_hash() != _IMPORTED:  # edited since, so either version may be in memory
        return []
    config = numba.config
    identity = (
        function.__module__, function.__qualname__, function.__code__.co_firstlineno,
        [dumps(cell.cell_contents) for cell in function.__closure__ or ()], signature,
        codegen.magic_tuple(), config.BOUNDSCHECK, config.OPT,
        sys.version, numba.__version__, np.__version__, scipy.__version__,
    )  # fmt: skip
    name = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
    folders = config.CACHE_DIR or _PACKAGE / "__pycache__", user_cache_dir("mlnoise", False)
    return [Path(f, f"numba-{_IMPORTED}", name) for f in folders if str(f)[0] != "~"]


@functools.cache
def _has_kernels(folder: Path) -> bool:
    apart = any(folder.is_relative_to(_PACKAGE / name) for name in _NO_KERNELS)
    return folder.is_relative_to(_PACKAGE) and not apart


def _is_hashed(path: Path) -> bool:
    return _has_kernels(path.parent) and path.is_file()


def _source_hash() -> str:
    digest = hashlib.sha256()
    for path in sorted(filter(_is_hashed, _PACKAGE.rglob("*.py"))):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + b"\0")
        digest.update(path.read_bytes() + b"\0")
    return digest.hexdigest()[:16]


_IMPORTED = _attempt(_source_hash)
