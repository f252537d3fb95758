"""Have XLA compile stretches of a long CPU program as single functions.

It otherwise runs each loop over an array as a task, and at 128 cells a task costs more than its arithmetic.
All this rests on XLA's internals, so it is done only with the versions that it was tried with: some others
refuse it, or never finish. They compile in the usual way, which gives the same answers more slowly.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from itertools import compress
from typing import Any, TypeVar

import jax
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata

from pcreg.runtime.devices import OLDER_EMITTER, ONE_THREAD

IS_TRIED = jax.__version__ == jaxlib.__version__ and jax.__version__ in ("0.10.2", "0.11.0", "0.12.1")

Result = TypeVar("Result")
_LARGEST_ECHO = 2**16  # numbers

# Left to itself, XLA drops optimisation barriers before it fuses, cuts sums into pieces that it does not
# vectorise, and spends two fifths of its compilation on loops that it cannot improve.
# It would also make single functions of small loops, and then fail on the barriers in them.
_NEEDLESS_PASSES = [
    "cse_barrier_expander",
    "while-loop-invariant-code-motion",
    "simplify-while-loops",
    "small-while-loop-hoisting",
]
_NEEDLESS_IN_ONE_FUNCTION = [
    "tree_reduction_rewriter",
    "while-loop-trip-count-annotator",
]
_EXTRA = "xla_backend_extra_options"
# The way to that map in XLA's messages: DebugOptions, ExecutableBuildOptions and CompileOptions.
_EXTRA_FIELDS = 500, 3, 3


def _options(*passes: str) -> dict[str, Any]:
    return OLDER_EMITTER | {
        "xla_disable_hlo_passes": ",".join([ONE_THREAD["xla_disable_hlo_passes"], *passes])
    }


def as_one_function(work: Callable[..., Result], *arguments: Any) -> Result:
    """`work(*arguments)`, in a program for `compiler`, if IS_TRIED. It may call no library, nor scatter."""
    from jax.interpreters.partial_eval import dce_jaxpr_consts

    traced, shapes = jax.make_jaxpr(lambda: jax.jit(work)(*arguments), return_shape=True)()
    jaxpr, is_used, _ = dce_jaxpr_consts(traced.jaxpr, [True] * len(traced.out_avals))

    def function(inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        # XLA aborts on an input that it has found no use for, so all but the tables are outputs too.
        small = [each for each in inputs if each.size <= _LARGEST_ECHO]
        return jax.core.eval_jaxpr(jaxpr, inputs), jax.lax.optimization_barrier(small)

    function.__name__ = work.__name__
    results, (echo, *echoes) = jax.jit(function)(list(compress(traced.consts, is_used)))
    # Tied to a result, the mark outlives JAX's removal of dead code.
    echo = set_xla_metadata(echo, xla_cpu_small_call="true", inlineable="false")
    results[-1], *_ = jax.lax.optimization_barrier((results[-1], echo, echoes))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def compiler(traced: Any) -> Callable[[], jax.stages.Compiled]:
    """For what `jax.jit(...).trace` gave. Python's part is done now, and any thread may do the rest."""
    if not IS_TRIED:
        return partial(traced.lower().compile, _options(*_NEEDLESS_PASSES))
    from jax._src import config
    from jax._src.interpreters.mlir import LoweringParameters

    _accept_extra_options()
    options = _options(*_NEEDLESS_PASSES, *_NEEDLESS_IN_ONE_FUNCTION) | {
        "xla_cpu_experimental_ynn_fusion_type": "",  # no sum goes to a library
        "xla_backend_optimization_level": 1,
        # Unrolling takes a quarter of the compilation, and leaves a row of 16 to be added one at a time.
        _EXTRA: "xla_cpu_disable_loop_unrolling",
    }
    rules: Any = ((jax.lax.optimization_barrier_p, _as_dependencies),)
    with config.traceback_in_locations_limit(0):
        return partial(traced.lower(_private_parameters=LoweringParameters(rules)).compile, options)


def _as_dependencies(context: Any, *values: Any) -> list[Any]:
    """XLA cannot put a barrier in a single function. A dependency on nothing stops fusion as well."""
    from jaxlib.mlir import ir

    token = ir.Operation.create("mhlo.create_token", [ir.Type.parse("!mhlo.token")]).result
    return [ir.Operation.create("mhlo.add_dependency", [each.type], [each, token]).result for each in values]


@cache
def _accept_extra_options() -> None:
    """JAX refuses that one option, since it is a map. This changes nothing for a program that lacks it."""
    from jax._src import compiler

    usual: Any = compiler.get_compile_options

    @wraps(usual)
    def with_extra(*arguments: Any, env_options_overrides: Any = None, **keywords: Any) -> Any:
        if _EXTRA not in (env_options_overrides or ()):
            return usual(*arguments, env_options_overrides=env_options_overrides, **keywords)
        others = dict(env_options_overrides)
        message = _field(1, others.pop(_EXTRA).encode()) + _field(2, b"1")
        for number in _EXTRA_FIELDS:
            message = _field(number, message)
        options = usual(*arguments, env_options_overrides=others, **keywords)
        return options.ParseFromString(options.SerializeAsString() + message)  # protobuf merges the two

    compiler.get_compile_options = with_extra


def _field(number: int, body: bytes) -> bytes:
    """In protobuf's wire format, for a body under 128 bytes and a number under 2048."""
    tag = number << 3 | 2
    return bytes([tag] if tag < 128 else [tag & 127 | 128, tag >> 7]) + bytes([len(body)]) + body
