"""Where kernels run, and in what precision."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pcreg.errors import InputError, require_choice
from pcreg.runtime.cores import cores

DEVICES = ("auto", "cpu", "gpu")
PRECISIONS = ("float64", "float32")
ALIGNMENT = 64  # bytes; JAX copies a NumPy array that starts anywhere else
# For kernels that pcreg's own threads call side by side. XLA's threads would only wait for each other.
ONE_THREAD: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# XLA refuses an option that it has dropped, so these are given only to the versions known to have them.
if jax.__version_info__ <= (0, 12, 1):
    ONE_THREAD["xla_cpu_prefer_vector_width"] = 512
    ONE_THREAD["xla_cpu_parallel_codegen_split_count"] = 2 * cores()  # each part costs a copy of the whole
OLDER_EMITTER = dict(ONE_THREAD)
if jax.__version_info__ <= (0, 10, 2):
    OLDER_EMITTER["xla_cpu_use_fusion_emitters"] = False  # the older emitter vectorises a reduction


@dataclass(frozen=True)
class Engine:
    devices: tuple[Any, ...]
    dtype: np.dtype

    @staticmethod
    def checked(device: str = "auto", precision: str = "float64") -> "Engine":
        require_choice("device", device, DEVICES)
        require_choice("precision", precision, PRECISIONS)
        try:
            found = jax.local_devices(backend=None if device == "auto" else device)
        except RuntimeError:
            remedy = ": install pcreg[cuda] and check the driver, or use the cpu" if device == "gpu" else ""
            raise InputError(f"JAX finds no {device.upper()} on this machine{remedy}") from None
        return Engine(tuple(found), np.dtype(precision))

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    @contextmanager
    def active(self) -> Iterator[None]:
        """Enter this in each thread that calls a kernel. The caller's JAX settings come back on leaving."""
        with (
            jax.enable_x64(True),
            jax.default_device(self.devices[0]),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_nans(False),
        ):
            yield

    def spread(self, arrays: Any) -> Any:
        """Split the leading axes over the devices, whose number must divide them."""
        if len(self.devices) == 1:
            return arrays
        mesh = Mesh(np.array(self.devices), ("batch",))
        return jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("batch")))

    def launch(self, kernel: Callable[..., Any], *arrays: Any) -> Any:
        """Call a kernel on the devices, and bring its results back as NumPy arrays."""
        return jax.tree.map(np.asarray, kernel(*self.spread(arrays)))

    def launch_and_keep(self, kernel: Callable[..., Any], *arrays: Any) -> tuple[np.ndarray, Any]:
        """Bring the kernel's first result back, and leave its second on the devices."""
        wanted, kept = kernel(*self.spread(arrays))
        return np.asarray(wanted), kept


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
