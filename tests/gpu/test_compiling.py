"""Every kernel compiles for real GPUs, with the arguments that its launcher gives it. That needs no GPU."""

import os
import subprocess
import sys

import pytest

COMPILE = """
import torch, triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from torch_dfot import oracles
from torch_dfot.runtime import device_kernels

TYPES = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int64: "*i64", torch.int32: "*i32", torch.int8: "*i8"}

def compile_only(kernel, programs, *arguments, num_warps=4, **constants):
    types = [TYPES[value.dtype] if isinstance(value, torch.Tensor) else "i32" for value in arguments]
    signature = dict(zip(kernel.arg_names, types + ["constexpr"] * len(constants), strict=True))
    options = {"num_warps": num_warps, "enable_fp_fusion": False}
    code = triton.compile(ASTSource(kernel, signature, constants), GPUTarget("cuda", capability, 32), options).asm
    assert len(code["cubin"]) > 1000 and "fma." not in code["ptx"]
    print(kernel.__name__)

device_kernels.launch = compile_only
device_kernels._KERNEL_DEVICES = ("cpu",)
device_kernels.is_trusted = lambda *_: True
for capability, dtype, size in ((90, torch.float32, 1), (90, torch.float32, 7), (80, torch.float64, 256)):
    device_kernels.launcher("solvers.matching.cuda:solve_tables")(torch.ones(1, 4 * size, 4 * size).double())
    cases = [oracles.Knapsack([4] * size, 4 * size - 1), oracles.Assignment(size), oracles.Storage(2, 1)]
    cases += [oracles.GridShortestPath(3, 3), oracles.TerrainPath(3, 3)]
    for oracle in cases:
        oracle(torch.ones(2, oracle.dim or 24, dtype=dtype))
    oracles.Vertices(torch.eye(3)).listed_minimizers(torch.ones(2, 3, dtype=dtype))
"""


def test_the_kernels_compile_for_an_h100_and_an_a100(tmp_path):
    pytest.importorskip("triton", "3.3")  # Earlier versions spell a signature otherwise.
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", COMPILE], env=environment, capture_output=True, text=True)
    assert len(run.stdout.split()) == 3 * 7, run.stderr
