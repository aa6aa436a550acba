import numpy as np
import pytest
import torch
from scipy import integrate, special

import torchspec as ts
from torchspec.nn import LA, LF, make_shape

X = torch.linspace(-3, 6, 91, dtype=torch.float64)
ONE, ZERO = X.new_tensor(1.0), X.new_tensor(0.0)


def test_without_a_gaussian_it_is_the_formula():
    width = 1 / np.sqrt(2 ** (1 / 4) - 1)  # so that the steep side falls to half at −0.5
    expected = (1 + 4 * (X / width) ** 2) ** -torch.where(X > 0, 0.8, 4.0).double()
    torch.testing.assert_close(LA(0.8, 4, 0)(X, ONE, ZERO, ONE), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("notation", "sigma"), [("LA(100)", 0), ("LA(1,200)", 0.6), ("LA(50)", 2.1015)])
def test_with_powers_of_one_it_is_a_voigt(notation, sigma):
    fine = np.linspace(0, 5, 50001)
    voigt = special.voigt_profile(fine, sigma, 0.5)
    width = 2 * np.interp(-0.5, -voigt / voigt[0], fine)
    expected = special.voigt_profile(X.numpy() * width, sigma, 0.5) / voigt[0]
    np.testing.assert_allclose(make_shape(notation)(X, ONE, ZERO, ONE), expected, atol=1e-6)


@pytest.mark.parametrize("shape", [LA(1.1, 5, 40), LF(0.54, 10, 80, 100, 6)], ids=["la", "lf"])
def test_area_true_parameters_and_slopes(shape):
    t = np.linspace(-14, 14, 20001)
    x, curve = np.sinh(t), shape(torch.tensor(np.sinh(t)), ONE, ZERO, ONE).numpy()
    assert integrate.simpson(curve * np.cosh(t), x=t) == pytest.approx(
        float(shape.unit_area(X, ZERO, ONE)), rel=1e-4
    )
    found = (x[curve.argmax()], np.ptp(x[curve > 0.5]), curve.max())
    assert found == pytest.approx((*shape.true_parameters(0, 1), 1), abs=4e-3)
    values = [X.new_tensor([value]) for value in (1.7, 0.113, 0.9)]
    torch.testing.assert_close(shape.derivatives(X, *values), ts.nn.Shape.derivatives(shape, X, *values))


def test_a_fit_on_a_kinetic_axis_is_stored_with_its_shape(tmp_path):
    y = 50 + LA(1.1, 5, 40)(X, 900 * ONE, ZERO, ONE) + torch.tensor(np.random.default_rng(0).normal(0, 2, 91))
    ts.fit(100 - X, y, axis="kinetic", peaks=1, shape="LA(1.1, 5, 40)", background="constant").save(
        tmp_path / "r.h5"
    )
    result = ts.load(tmp_path / "r.h5")
    assert (float(result.position[0]), float(result.fwhm[0])) == pytest.approx((100, 1), abs=0.01)
    assert (result.curve() - y).std() < 2.5


@pytest.mark.parametrize(
    ("text", "cause"), [("LA(0.4,2,9)", "Use LF"), ("LF(1,2)", "4 or 5"), ("LA(2,-1)", "m must")]
)
def test_bad_notation(text, cause):
    with pytest.raises(ts.InputError, match=cause):
        make_shape(text)


def test_lf_is_the_curve_that_casa_exported(data):
    table = np.genfromtxt(data / "xps_text/FeO_analyzed_lineshapes_cols.txt", skip_header=8, delimiter="\t")
    (spectra,) = ts.read(data / "vamas/FeO_analyzed.vms")
    for index in (0, 2):
        peak, expected = spectra.metadata["model"]["peak"][index], table[:, 2 + index] - table[:, 6]
        area, position, fwhm = (ONE * peak[key]["start"] for key in ("area", "position", "fwhm"))
        shape = make_shape(peak["shape"])
        curve = shape(spectra.x, area / shape.unit_area(X, position, fwhm), position, fwhm)
        np.testing.assert_allclose(curve, expected, atol=0.002 * expected.max())


def test_a_fit_with_la_stays_where_casa_left_it(data):
    spectra = next(s for s in ts.read(data / "vamas/kratos_assigned.vms") if s.name == "Mo 3d")
    model = spectra.metadata["models"][2]
    result = ts.fit(spectra[2], model=model)
    index = int(result.area[0].argmax())
    for key, slack in (("position", 1e-4), ("fwhm", 0.04), ("area", 0.08)):
        assert getattr(result, key)[0, index] == pytest.approx(model["peak"][index][key]["start"], rel=slack)
