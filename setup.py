"""Builds the C++ kernels. If that fails, the install goes on without them."""

import importlib.util
import os
import platform
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

SOURCE = Path("jaxssm/native/src")
DIGEST = runpy.run_path("jaxssm/native/digest.py")["source_digest"]()
FLAGS = ["-std=c++17", "-O2", "-g0", "-w", "-Wno-psabi", "-fvisibility=hidden", "-fno-math-errno"]
UNROLLED = ["-fpeel-loops"]
LINK_FLAGS = []
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
if os.environ.get("JAXSSM_SANITIZE"):
    FLAGS += ["-fsanitize=address", "-g1", "-fno-omit-frame-pointer"]
    LINK_FLAGS += ["-fsanitize=address"]


def library(name: str, flags: list[str]) -> Extension:
    """One library for each instruction set: within one, the linker could mix their code."""
    jaxlib = importlib.util.find_spec("jaxlib")
    roots = jaxlib.submodule_search_locations if jaxlib else []
    return Extension(
        f"jaxssm.native._kernels_{name}",
        sources=sorted(path.as_posix() for path in SOURCE.glob("*.cc")),
        depends=sorted(path.as_posix() for path in SOURCE.glob("*.h")),
        include_dirs=[str(Path(root, "include")) for root in roots],
        define_macros=[("JAXSSM_DIGEST", DIGEST)],
        extra_compile_args=FLAGS + flags,
        extra_link_args=LINK_FLAGS,
        language="c++",
        optional=True,
    )


class BuildKernels(build_ext):
    """Compiles all sources side by side, each library's into a folder of its own."""

    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + (".dll" if os.name == "nt" else ".so")

    def build_extensions(self) -> None:
        self.parallel = True
        compile_objects = self.compiler.compile

        def compile_apart(sources: list[str], output_dir: str, **options: list) -> list[str]:
            name = "avx2" if "-mavx2" in options["extra_postargs"] else "portable"
            folder = os.path.join(output_dir, name)
            os.makedirs(Path(folder, SOURCE), exist_ok=True)
            slowest_first = sorted(sources, key=lambda path: Path(path).stem != "kalman")
            parts = pool.map(lambda path: compile_objects([path], folder, **options), slowest_first)
            return [path for part in parts for path in part]

        self.compiler.compile = compile_apart
        with ThreadPoolExecutor(CORES) as pool:
            super().build_extensions()


class AnyPython(bdist_wheel):
    """The kernels are loaded by ctypes and use nothing of Python's, so one wheel serves all."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


if platform.machine().lower() in ("x86_64", "amd64"):
    libraries = [library("avx2", ["-mavx2", "-mfma", *UNROLLED]), library("portable", [])]
else:
    libraries = [library("portable", UNROLLED)]

setup(ext_modules=libraries, cmdclass={"build_ext": BuildKernels, "bdist_wheel": AnyPython})
