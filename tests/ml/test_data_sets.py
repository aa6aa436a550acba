import numpy as np
import pytest
import torch
from scipy.integrate import quad
from torch.utils.data import DataLoader

import torchspec as ts
from experiments.banks import PARAMETERS, on_shirley, pseudo_voigt
from torchspec.ml import MeasuredSpectra, SimulatedSpectra
from torchspec.ml.resampling import cell_means, fill_gaps
from torchspec.nn.registry import BACKGROUNDS, SHAPES


def test_an_item_depends_only_on_seed_and_index():
    settings = {"batch_size": 4, "points": (50, 300), "noise": ["counts", "correlated"]}
    state = torch.get_rng_state()
    items = list(SimulatedSpectra(3, seed=1, **settings))
    torch.testing.assert_close(
        SimulatedSpectra(9, seed=1, **settings)[2], items[2], atol=0, rtol=0, equal_nan=True
    )
    others = [*items, SimulatedSpectra(seed=2, **settings)[0]]
    assert (
        len({float(item["y"].sum()) for item in others}) == 4 and len({len(item["x"]) for item in items}) > 1
    )
    assert torch.equal(state, torch.get_rng_state())


def test_the_truth_rebuilds_the_spectra():
    batch = {name: v.numpy() for name, v in SimulatedSpectra(batch_size=60, peaks=(1, 8))[0].items()}
    x, baseline = batch["x"], batch["baseline"]
    peaks = np.nansum(pseudo_voigt(x, *(batch[name][..., None] for name in PARAMETERS)), 1)
    rebuilt = on_shirley(x, peaks, baseline[:, :1], baseline[:, -1:] - baseline[:, :1])
    np.testing.assert_allclose(batch["clean"], rebuilt, atol=0.2)
    assert (np.isfinite(batch["position"]).sum(1) == batch["n_peaks"]).all()
    assert not (np.diff(batch["position"]) <= 0).any()
    assert x[0] < np.nanmin(batch["position"]) and np.nanmax(batch["position"]) < x[-1]
    height, _, fwhm, mixing = (float(batch[name][0, 0]) for name in PARAMETERS)
    assert batch["area"][0, 0] == pytest.approx(
        quad(pseudo_voigt, -np.inf, np.inf, (height, 0, fwhm, mixing))[0], 1e-4
    )


def test_every_shape_and_background():
    grid = np.linspace(-3, 3, 40)
    shapes = [
        {"kind": name, "x": grid, "y": np.exp(-(grid**2))} if name == "template" else name for name in SHAPES
    ]
    batch = SimulatedSpectra(
        batch_size=150, points=1001, peaks=(0, 1), shape=shapes, background=list(BACKGROUNDS)
    )[0]
    assert len(batch["shape"].unique()) == len(SHAPES) and len(batch["background"].unique()) == len(
        BACKGROUNDS
    )
    assert batch["y"].isfinite().all()
    one = batch["n_peaks"] == 1
    peaks = batch["clean"] - batch["baseline"]
    top = peaks[one].max(-1)
    assert not peaks[~one].any()
    torch.testing.assert_close(top.values, batch["height"][one, 0], rtol=0.01, atol=0)
    # These two are placed by their resonance and their edge, and not by their top.
    plain = torch.tensor([name not in ("fano", "fermi_edge") for name in SHAPES])[batch["shape"][one]]
    assert (batch["x"][top.indices] - batch["position"][one, 0])[plain].abs().max() < 0.025
    width = (peaks[one] > top.values[:, None] / 2).sum(-1) * 0.025
    assert (width - batch["fwhm"][one, 0])[plain].abs().quantile(0.95) < 0.03


@pytest.mark.parametrize(("noise", "correlation"), [("uniform", 0), ("counts", 0), ("correlated", 0.6)])
def test_the_noise_is_as_stated(noise, correlation):
    batch = SimulatedSpectra(batch_size=200, noise=noise, correlation=0.6)[0]
    errors = (batch["y"] - batch["clean"]) / batch["noise_std"][:, None]
    assert float(errors.std()) == pytest.approx(1, abs=0.02) and abs(errors.mean()) < 0.03
    if noise == "counts":
        errors *= (batch["clean"].mean(-1, keepdim=True) / batch["clean"]).sqrt()
    assert float(errors[batch["clean"] > 2 * batch["baseline"]].std()) == pytest.approx(1, abs=0.04)
    assert float((errors[:, 1:] * errors[:, :-1]).mean()) == pytest.approx(correlation, abs=0.03)


def test_single_spectra_go_through_a_plain_data_loader():
    batch = next(iter(DataLoader(SimulatedSpectra(8, noise="none"), batch_size=4, shuffle=True)))
    assert batch["position"].shape == (4, 5) and torch.equal(batch["y"], batch["clean"])


@pytest.mark.parametrize(
    "setting",
    [
        {"peaks": (1, 2, 3)},
        {"fwhm": 0},
        {"noise": "pink"},
        {"shape": []},
        {"window": 5},
        {"snr": "high"},
        {"seed": -1},
    ],
    ids=str,
)
def test_bad_simulator_settings(setting):
    with pytest.raises(ts.InputError, match=next(iter(setting))):
        SimulatedSpectra(**setting)


@pytest.mark.parametrize("points", [7, 400])
def test_cell_means_are_integrals(points):
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.uniform(3, 9, points)), rng.standard_normal(points)
    x[2] = x[1]
    fine = x[0] + (x[-1] - x[0]) * (np.arange(20 * 5000) + 0.5) / (20 * 5000)
    found = cell_means(torch.tensor(x), torch.tensor(y)[None], 20)[0]
    np.testing.assert_allclose(found, np.interp(fine, x, y).reshape(20, -1).mean(1), atol=1e-3)


def test_gaps_are_bridged():
    y = torch.tensor([[torch.nan, 1, torch.inf, 4, torch.nan], [torch.nan] * 5])
    torch.testing.assert_close(
        fill_gaps(torch.tensor([0.0, 1, 2, 4, 5]), y), torch.tensor([[1.0, 1, 2, 4, 4], [0] * 5])
    )


def test_files_on_different_grids(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, x in zip(paths, (np.linspace(290, 280, 51), np.linspace(520, 540, 81)), strict=True):
        np.savetxt(path, np.stack([x, 2 * x + 1], 1), delimiter=",")
    native = MeasuredSpectra(paths)
    assert [len(item["y"]) for item in native] == [51, 81] and native[-1]["file"] == str(paths[1])
    batch = next(iter(DataLoader(MeasuredSpectra(paths, points=32), batch_size=2)))
    torch.testing.assert_close(batch["y"], 2 * batch["x"].float() + 1)
    assert [len(item["x"]) for item in MeasuredSpectra(paths, window=(525, 530))] == [21]
    for settings, words in (({"region": "Zn 2p"}, "Unknown region"), ({"window": (1, 2)}, "is empty")):
        with pytest.raises(ts.InputError, match=words):
            MeasuredSpectra(paths, **settings)


def test_a_measured_map(data):
    path = data / "vamas" / "kratos_ARXPS_map.vms"
    regions, spectra = ts.read(path), MeasuredSpectra(path)
    assert len(spectra) == sum(map(len, regions))
    item = spectra[len(regions[0]) + 1]
    assert (item["region"], item["spectrum"]) == (regions[1].name, 1)
    assert torch.equal(item["y"], regions[1].y[1].float())
    assert len(MeasuredSpectra(path, region=regions[1].name)) == len(regions[1])
