"""Settings shared by the tests and the docstring examples."""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# These sweep many random problems or start clusters, and each takes up to a minute.
SLOW = (
    "tests/appraisal/test_calibration.py",
    "tests/distributed/",
    "tests/field/",
    "tests/inversion/test_combinations.py",
    "tests/inversion/test_convex.py",
    "tests/inversion/test_disguises.py",
    "tests/test_docs.py::test_the_examples_run[clusters.md]",
    "tests/tradeoff/test_noise_and_priors.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if item.nodeid.startswith(SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def field_data() -> Path:
    """The folder of field measurements, which belong to their owners and are not shipped."""
    default = Path(__file__).parent.parent / "shared" / "data"
    folder = Path(os.environ.get("INVERSEOPS_DATA", default))
    if not folder.is_dir():
        pytest.skip("the field data are absent: point INVERSEOPS_DATA at their folder")
    return folder


@pytest.fixture
def set_sizes(monkeypatch: pytest.MonkeyPatch) -> Callable[..., None]:
    """Changes names of `linalg._sizes`, there and in every module that imported them."""
    from inverseops.linalg import _sizes

    def change(**values: object) -> None:
        modules = [module for name, module in sys.modules.items() if name.startswith("inverseops.")]
        for name, value in values.items():
            old = getattr(_sizes, name)
            for module in modules:
                if vars(module).get(name) is old:
                    monkeypatch.setattr(module, name, value)

    return change


@pytest.fixture(autouse=True)
def close_figures() -> Iterator[None]:
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
