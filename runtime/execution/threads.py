"""The environment that keeps BLAS on one thread. It must be set before NumPy is imported.

The matrices here are small, and threads only spin against the worker processes.
"""

ONE_THREAD = tuple(
    (name, "1") for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
)
