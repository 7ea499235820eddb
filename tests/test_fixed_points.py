"""What is kept as a constant refuses a gradient, and what was sent still has one."""

import pytest
import torch

import unfolded_vmbp as uv
from tests.support import link

POINTS = torch.tensor([1, 1j, -1.2, -0.8j], dtype=torch.complex128, requires_grad=True)
WAYS_IN = {
    "points": lambda: uv.constellation(POINTS),
    "pairs": lambda: uv.constellation(torch.view_as_real(POINTS)),
    "one by one": lambda: uv.constellation(list(POINTS)),
    "a mapping": lambda: uv.constellation({"points": POINTS}),
    "one user's": lambda: uv.constellation(["qpsk", POINTS]),
    "a detector": lambda: uv.detector("lmmse", constellation=POINTS),
    "a checkpoint": lambda: uv.load("general/beam_vmbp", constellation=POINTS),
    "a receiver": lambda: uv.receiver("slot_vmbp", constellation=POINTS),
    "a training": lambda: uv.train(model="gram_vmbp", constellation=POINTS),
    "ratios": lambda: uv.constellation("16apsk", ratios=3 * POINTS[:1].real),
    "pilots": lambda: uv.Grid(POINTS.reshape(1, 1, 4), torch.zeros(1, 4)),
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_a_gradient_that_would_be_lost_is_refused(way):
    with pytest.raises(uv.InputError, match=r"need a gradient.*\.detach\(\)"):
        WAYS_IN[way]()


def test_without_gradients_the_values_are_taken():
    with torch.no_grad():
        assert torch.equal(uv.constellation(POINTS).points, POINTS)


def test_the_points_that_were_sent_have_their_gradient_through_y():
    _, h, sent = link(order=4)
    detector = uv.detector("lmmse", constellation=POINTS.detach())

    def llr(points):
        return detector((h @ points[sent].unsqueeze(-1)).squeeze(-1), h, 0.5).llr

    assert torch.autograd.gradcheck(llr, [POINTS], fast_mode=True)
