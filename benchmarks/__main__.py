"""Run every benchmark, or those that are named, each in a process of its own."""

import os
import platform
import subprocess
import sys
from collections.abc import Sequence
from importlib import metadata

NAMES = (
    "operators",
    "physics",
    "matrices",
    "imaging",
    "reconstruction",
    "deblending",
    "effort",
    "convergence",
    "scale",
    "rules",
    "defaults",
    "appraisal",
    "maps",
    "nonlinear",
    "nist",
    "bridges",
    "cluster",
)
PACKAGES = (
    "inverseops",
    "numpy",
    "scipy",
    "numba",
    "pylops",
    "pyproximal",
    "scikit-learn",
    "scikit-image",
    "skglm",
    "sigpy",
    "astra-toolbox",
    "dask",
    "gpboost",
    "rslab",
    "cholespy",
    "qdldl",
)


def main(names: Sequence[str]) -> None:
    if unknown := [name for name in names if name not in NAMES]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = (f"{name} {installed.get(name, 'absent')}" for name in PACKAGES)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(versions), flush=True)
    commands = ([sys.executable, "-m", f"benchmarks.{name}"] for name in names or NAMES)
    sys.exit(max(subprocess.run(command, check=False).returncode for command in commands))


if __name__ == "__main__":
    main(sys.argv[1:])
