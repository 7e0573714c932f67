"""The floor under a fitted chance."""

import pytest
import torch
from torch import Generator

from lightning_structdl.numerics.floors import floors_of, with_floors


@pytest.mark.parametrize(("floor", "tolerance"), [(0.1, 0.02), (0.0, 0.003)])
def test_the_floor_is_where_the_true_chance_levels_off(floor, tolerance):
    fitted = torch.linspace(-9, 9, 4000, dtype=torch.float64).sigmoid()
    treated = torch.rand(4000, generator=Generator().manual_seed(0)) < fitted.clamp_min(floor)
    chances, indicators = torch.stack([1 - fitted, fitted], 1), torch.stack([~treated, treated], 1).double()
    floors = floors_of(chances, indicators, torch.ones_like(fitted))
    assert floors[0] < 0.005
    assert floors[1] == pytest.approx(floor, abs=tolerance)


def test_only_chances_below_their_floors_and_their_rivals_move():
    found = with_floors(torch.tensor([[0.5, 0.3, 0.2], [0.0, 0.1, 0.9]]), torch.full((3,), 0.1))
    torch.testing.assert_close(found, torch.tensor([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]]))
