"""The instructions that kernels are compiled for: this processor's, or ``NUMBA_CPU_FEATURES``."""

from numba.core.registry import cpu_target


def _has(feature: str) -> bool:
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def has_avx512() -> bool:
    """Whether there is AVX-512, whose registers hold four times as much as AVX2's."""
    return _has("avx512f")


def has_avx2_alone() -> bool:
    """Whether AVX2 is the most. On AMD's processors its masked stores are very slow."""
    return _has("avx2") and not has_avx512()
