"""Names under which sbi's `infer` finds the two trainers."""

import sbi.inference

from ._emulator_inference import EmulatorInference
from ._inference import PseudoMarginalInference


def register() -> None:
    """Let sbi's `infer(..., method)` take `"emulator"` and `"ienki_abc"`.

    It adds `EMULATOR` and `IENKI_ABC` to `sbi.inference`.

    Example:
        >>> register()
        >>> sbi.inference.EMULATOR.__name__, sbi.inference.IENKI_ABC.__name__
        ('EmulatorInference', 'PseudoMarginalInference')
        >>> del sbi.inference.EMULATOR, sbi.inference.IENKI_ABC
    """
    sbi.inference.EMULATOR = EmulatorInference
    sbi.inference.IENKI_ABC = PseudoMarginalInference
