"""The C compiler, called without a shell."""

from __future__ import annotations

import functools
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from ...._errors import BuildError

IS_MACOS = sys.platform == "darwin"
_ADVICE = (
    "Install one (Debian, Ubuntu: `sudo apt install build-essential`; Fedora: `sudo dnf install gcc`; "
    "macOS: `xcode-select --install`; Windows: use WSL), or point CC at yours. "
    'The solvers "fatrop" and "ipopt" need no compiler.'
)


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    version: str
    native_flags: tuple[str, ...]
    macros: frozenset[str]
    """What the compiler defines when it targets this processor."""

    @property
    def identity(self) -> tuple[object, ...]:
        return self.command, self.version, platform.machine(), sorted(self.macros)

    def run(self, arguments: Sequence[str | Path], folder: Path) -> None:
        run_tool([*self.command, *arguments], folder)

    def run_all(
        self, jobs: Sequence[Sequence[str | Path]], folder: Path, advance: Callable[[], object] = lambda: None
    ) -> None:
        pool = ThreadPoolExecutor(usable_cores())
        try:
            for _ in pool.map(lambda job: self.run(job, folder), jobs):
                advance()
        finally:
            pool.shutdown(cancel_futures=True)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_compiler() -> Compiler:
    return _probe(os.environ.get("CC", ""), os.environ.get("PATH", ""))


def run_tool(command: Sequence[str | Path], folder: Path | None = None) -> str:
    try:
        done = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        raise BuildError(f"Cannot run {command[0]}: {error}. acados needs a C toolchain. {_ADVICE}") from error
    if done.returncode:
        raise BuildError(
            f"{Path(command[0]).name} failed with exit code {done.returncode}:\n{done.stderr[-2000:]}\n"
            f"acados needs a working C compiler with its headers. {_ADVICE}"
        )
    return done.stdout


@functools.cache
def _probe(requested: str, search_path: str) -> Compiler:
    command = _locate(requested, search_path)
    version = run_tool([*command, "--version"]).partition("\n")[0]
    list_macros = ["-dM", "-E", "-x", "c", os.devnull]
    native: tuple[str, ...] = ("-march=native",) if platform.machine() == "x86_64" else ("-mcpu=native",)
    try:
        macros = run_tool([*command, *native, *list_macros])
    except BuildError:
        native, macros = (), run_tool([*command, *list_macros])
    return Compiler(command, version, native, frozenset(line.split()[1] for line in macros.splitlines() if line))


def _locate(requested: str, search_path: str) -> tuple[str, ...]:
    if not requested.strip():
        candidates = [["cc"], ["gcc"], ["clang"]]
    else:
        candidates = [[requested], shlex.split(requested) if "'" not in requested else requested.split()]
    for program, *flags in candidates:
        if found := shutil.which(program, path=search_path):
            return (os.path.abspath(found), *flags)
    missing = f"CC is {requested!r}, which is no program" if requested else "there is no cc, gcc or clang on PATH"
    raise BuildError(f"acados needs a C compiler, and {missing}. {_ADVICE}")
