"""The outcome of a dot test."""

import dataclasses


@dataclasses.dataclass(frozen=True, repr=False)
class DotTestReport:
    """The outcome of `dot_test`, truthy when it passed.

    Attributes
    ----------
    error : float
        An estimate of ‖claimed − true adjoint‖ / ‖G‖ in the Frobenius norm.
    tolerance : float
        The largest error that rounding explains.
    diagnosis : str
        The likely cause of a failure; empty after a pass.

    Examples
    --------
    >>> import inverseops as iv
    >>> bool(iv.Identity(3).dot_test())
    True
    """

    error: float
    tolerance: float
    diagnosis: str = ""

    def __bool__(self) -> bool:
        return self.error <= self.tolerance

    def __repr__(self) -> str:
        figures = f"relative error {self.error:.2g}, tolerance {self.tolerance:.2g}"
        return f"Dot test {'passed' if self else 'failed'}: {figures}. {self.diagnosis}".strip()
