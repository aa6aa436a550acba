import numpy as np
import pytest

import torchspec as ts
from torchspec.chemistry import LEVELS
from torchspec.chemistry.sensitivity import cross_section, relative_cross_section


@pytest.mark.parametrize(
    ("name", "scofield"), {"O 1s": 2.93, "N 1s": 1.80, "Si 2p": 0.817, "Au 4f": 17.1}.items()
)
def test_cross_sections_under_aluminium(name, scofield):
    assert relative_cross_section(LEVELS[name], 1486.6) == pytest.approx(scofield, rel=0.01)


@pytest.mark.parametrize("photon_energy", [400.0, 655.0, 1253.6, 2984.2, 5414.9])
def test_the_table_follows_xraylib_between_its_columns(photon_energy):
    xraylib = pytest.importorskip("xraylib")
    for name, number, shells in [
        ("C 1s", 6, ["K"]),
        ("Cu 3p", 29, ["M2", "M3"]),
        ("Au 4f", 79, ["N6", "N7"]),
    ]:
        shells = [getattr(xraylib, f"{shell}_SHELL") for shell in shells]
        barns = sum(
            xraylib.CSb_Photo_Partial(number, shell, photon_energy / 1000)
            * xraylib.ElectronConfig(number, shell)
            for shell in shells
        )
        assert cross_section(LEVELS[name], photon_energy) == pytest.approx(barns, rel=0.025)


def test_a_light_element_keeps_its_power_law_under_hard_x_rays():
    slope = np.log(cross_section(LEVELS["Li 1s"], 9000) / cross_section(LEVELS["Li 1s"], 3000)) / np.log(3)
    assert -3.5 < slope < -3  # it tends to −7/2


def test_every_level_has_a_cross_section():
    assert all(cross_section(level, level.energy + 1000) > 0 for level in LEVELS.values())


def test_a_level_that_the_photon_cannot_reach():
    with pytest.raises(ts.InputError, match="no cross-section of O 1s at a photon energy of 400"):
        cross_section(LEVELS["O 1s"], 400)
