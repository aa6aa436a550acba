"""The CUDA back end without a GPU: compiled by NVRTC, launched through a stand-in driver, run on fibres."""

import functools
import re
import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchspec as ts
from experiments.banks import search_bank
from tests.backends import stand_in_driver
from tests.backends.cases import MODELS, assert_agrees, assert_gives_up_only_the_hopeless, case
from tests.stand_in_device import stand_in_device
from torchspec import nn
from torchspec.backends import self_test
from torchspec.backends.cuda import backend, driver, launch
from torchspec.backends.cuda.backend import CudaBackend
from torchspec.backends.problems import Attempts
from torchspec.backends.solver import Solver, choose_backend
from torchspec.backends.tensor import TensorBackend
from torchspec.devices import BackendWarning
from torchspec.optim import Limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-in driver is a Linux library")
CPU = torch.device("cpu")
KNOWN = [name for name, model in MODELS.items() if CudaBackend.supports(model, torch.device("cuda"))]
compiled = functools.cache(driver.compile_kernel)
both_orders = pytest.mark.parametrize("backwards", [False, True], ids=["forwards", "backwards"])
both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture(scope="session")
def loaded_driver(tmp_path_factory):
    if torch.cuda.is_available():
        pytest.skip("the real driver is loaded")
    return stand_in_driver.StandInDriver(tmp_path_factory.mktemp("cuda"), lambda kind: compiled(kind, 86)[0])


@pytest.fixture
def gpu(loaded_driver, monkeypatch):
    """The stand-in driver. Any warning is an error, so that the tensor path cannot take over unseen."""
    loaded_driver.reset()
    stream = SimpleNamespace(cuda_stream=stand_in_driver.STREAM)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: stand_in_driver.PROPERTIES)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream)
    monkeypatch.setattr(torch.Tensor, "data_ptr", lambda tensor: loaded_driver.address_of(tensor))
    monkeypatch.setattr(driver, "compile_kernel", compiled)
    monkeypatch.setattr(backend, "_GIVEN_UP", set())
    with warnings.catch_warnings():
        warnings.simplefilter("error", BackendWarning)
        yield loaded_driver
    assert loaded_driver.faults == [] and loaded_driver.contexts == []


@pytest.fixture
def first_use(gpu, monkeypatch):
    monkeypatch.setattr(backend, "_KERNELS", {})
    return gpu


@pytest.mark.parametrize(
    ("architecture", "dtype"),
    [
        *((one, torch.float32) for one in (75, 80, 86, 89, 90)),
        *((one, torch.float64) for one in (75, 86, 90)),
    ],
    ids=str,
)
def test_cuda_compiles_with_no_spills(architecture, dtype):
    code, log = compiled(dtype, architecture)
    assert code.startswith(b"\x7fELF") and f"sm_{architecture}" in log and "warning" not in log
    assert set(re.findall(r"(\d+) bytes (?:stack frame|spill)", log)) == {"0"}


def test_cuda_leaves_a_newer_gpu_to_its_driver():
    assert b".entry solve" in compiled(torch.float32, 990)[0]


@both_orders
@both_precisions
@pytest.mark.parametrize("name", KNOWN)
def test_cuda_agrees_with_the_tensor_path(gpu, name, dtype, backwards):
    gpu.backwards = backwards
    points, noise = [(97, "filter"), (251, "weights"), (257, "none")][
        (KNOWN.index(name) + dtype.itemsize) % 3
    ]
    assert_agrees(CudaBackend, *case(MODELS[name], points, noise, dtype))
    assert gpu.launches


@both_orders
@both_precisions
def test_cuda_passes_its_self_test_in_shared_and_in_global_memory(gpu, dtype, backwards):
    gpu.backwards = backwards
    backend.tested_kernel(CPU, dtype)
    assert {one.in_shared for one in gpu.launches} == {0, 2}


@pytest.mark.parametrize("shared_bytes", [launch.SHARED_BYTES, 0])
def test_cuda_gives_the_same_bits_in_both_thread_orders(gpu, shared_bytes):
    """The solver converges through many a race, so a tolerance would hide most missing barriers."""
    problems, attempts = self_test.example(CPU, torch.float32, repeats=3)
    axis = launch.axis_fields(problems.x.double(), problems.model.background, problems.y)
    arguments = (driver.Kernel(CPU, torch.float32), axis, problems, attempts, Limits(), True, shared_bytes)
    forwards = launch.solve(*arguments)
    gpu.backwards = True
    torch.testing.assert_close(vars(launch.solve(*arguments)), vars(forwards), rtol=0, atol=0)


@both_orders
def test_cuda_takes_more_parameters_than_threads_and_more_attempts_than_blocks(gpu, backwards, monkeypatch):
    gpu.backwards = backwards
    monkeypatch.setattr(launch, "_BLOCKS_A_PROCESSOR", 3)
    x, arguments = case(nn.SpectrumModel([nn.Lorentzian()] * 44, nn.Shirley()), 600, "filter", torch.float64)
    ours, theirs = (
        Solver(x, kind).solve(*arguments, Limits(1), True) for kind in (CudaBackend, TensorBackend)
    )
    assert gpu.launches[-1].blocks == 3
    for field in ("parameters", "cost", "curve", "normal"):
        torch.testing.assert_close(getattr(ours, field), getattr(theirs, field), rtol=1e-6, atol=1e-6)


def test_cuda_gives_up_only_the_hopeless(gpu):
    assert_gives_up_only_the_hopeless(CudaBackend)
    assert gpu.launches


def test_cuda_survives_spoiled_spectra_and_empty_batches(gpu):
    x, (model, y, taps, attempts) = case(MODELS["paper"], 97, "none", torch.float32)
    y[1, 3], attempts.start[2, 0], solver = torch.nan, torch.nan, Solver(x, CudaBackend)
    assert solver.solve(model, y, taps, attempts, Limits()).converged.tolist() == [True, False, False, True]
    nothing = Attempts(*(values[:0] for values in list(vars(attempts).values())[:4]))
    assert solver.solve(model, y, taps, nothing, Limits()).parameters.shape == (0, model.n_free)
    with pytest.raises(ValueError, match="lower has the shape"):
        solver.solve(model, y, taps, replace(attempts, lower=attempts.lower[:1]), Limits())


def test_cuda_is_chosen_for_the_models_that_it_knows():
    chosen = {name: choose_backend("auto", model, torch.device("cuda")) for name, model in MODELS.items()}
    assert chosen["soft doublet"] is chosen["asymmetric"] is CudaBackend
    assert chosen["rare"] is chosen["tougaard"] is TensorBackend
    with pytest.raises(ts.InputError, match="Voigt"):
        choose_backend("fused", MODELS["rare"], torch.device("cuda"))


def test_cuda_runs_the_default_search_on_its_device(gpu, monkeypatch):
    bank = search_bank(2)
    x, y = bank.x[::2], bank.y[:, ::2]
    expected = ts.fit(x, y, max_peaks=3)
    monkeypatch.setattr(CudaBackend, "device_type", "meta")
    monkeypatch.setattr(TensorBackend, "solve", functools.partialmethod(_only_on_cpu, TensorBackend.solve))
    with stand_in_device() as device:
        found = ts.fit(x, y, max_peaks=3, device=device)
        assert found.n_peaks.tolist() == expected.n_peaks.tolist()
        np.testing.assert_allclose(found.area.cpu(), expected.area, rtol=0.01)


def _only_on_cpu(self, solve, problems, *arguments):
    assert problems.y.device == CPU
    return solve(self, problems, *arguments)


def _shift_answers(tensors):
    tensors["parameters"] += 0.01


@pytest.mark.parametrize(
    ("sabotage", "cause"), [(_shift_answers, "parameters is off"), (lambda _: 701, "OUT_OF_RESOURCES")]
)
def test_cuda_warns_once_and_hands_over_if_its_self_test_fails(first_use, sabotage, cause):
    first_use.sabotage = sabotage
    problems, attempts = self_test.example(CPU, torch.float64)
    arguments = (problems, attempts, Limits(), False)
    with pytest.warns(BackendWarning, match=cause) as caught:
        answers = [CudaBackend(problems.x).solve(*arguments).parameters for _ in range(2)]
    assert len(caught) == len(first_use.launches) == 1
    assert all(torch.equal(one, TensorBackend(problems.x).solve(*arguments).parameters) for one in answers)


def test_cuda_names_the_missing_package(first_use, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    problems, attempts = self_test.example(CPU, torch.float32)
    with pytest.warns(BackendWarning, match="cuda-bindings"):
        assert CudaBackend(problems.x).solve(problems, attempts, Limits(), False).converged.all()
