"""Makes OpenBLAS and numpy round alike on every processor with AVX2.

Both choose their kernels by the processor. A quantile regression, a swarm and a linear program with several optima
turn the last bit into another schedule, so the same code would pass on one machine and fail on the next.
"""

import os
from pathlib import Path

_CPU_INFO = Path("/proc/cpuinfo")
CAN_PIN_KERNELS = _CPU_INFO.exists() and "avx2" in _CPU_INFO.read_text().split()


def pin_kernels() -> None:
    """Choose the AVX2 kernels for this process and its children. Call it before numpy is imported."""
    if CAN_PIN_KERNELS:
        os.environ["OPENBLAS_CORETYPE"] = "Haswell"
        os.environ["NPY_DISABLE_CPU_FEATURES"] = "X86_V4 AVX512_ICL AVX512_SPR"
