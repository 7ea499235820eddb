import numpy as np
import pytest
import torch

from tests.support import gaussian
from unfolded_vmbp import InputError
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.files.array import ArrayChannels
from unfolded_vmbp.channels.files.file import FileChannels

H = gaussian(np.random.default_rng(0), 10, 4, 3)
FORMS = {
    "array": H,
    "foreign": np.asfortranarray(H.astype(">c16")),
    "list": list(H),
    "tensor": torch.tensor(H.conj(), requires_grad=True).conj(),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_array_draws_as_its_file_does(form, tmp_path):
    np.save(tmp_path / "h.npy", H)
    given = ArrayChannels(None, 2, FORMS[form])
    stored = FileChannels(None, 2, str(tmp_path / "h.npy"), axes="rnk")
    assert given.fingerprint == stored.fingerprint != ArrayChannels(4, 2, 2 * H).fingerprint
    np.testing.assert_array_equal(
        *(c.draw(stream(0, "train"), 9, "train") for c in (given, stored))
    )


def test_one_matrix_is_one_realisation():
    channel = ArrayChannels(None, None, H[0], normalize="none")
    drawn = channel.draw(stream(0, "evaluation"), 2, "evaluation")
    np.testing.assert_allclose(drawn, [H[0], H[0]], rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (H.real, "type float64"),
        (torch.ones(4, 3, dtype=torch.bfloat16), "type torch.bfloat16"),
        ("h.npy", "type str"),
        (H[0, 0], r"shape \[3\]"),
        (H[None], r"shape \[1, 10, 4, 3\]"),
        (H[:0], r"shape \[0, 4, 3\]"),
        ([H[0], H[0].T], "do not make one array"),
    ],
)
def test_other_values_are_refused(values, message):
    with pytest.raises(InputError, match=rf"\[R, N, K\].*{message}"):
        ArrayChannels(None, None, values)


@pytest.mark.parametrize("size", [(2, 1), (4, 1), (2, 2), (16, 4)])
def test_copies_are_told_from_chance(size, caplog):
    rng = np.random.default_rng(1)
    h = gaussian(rng, 500, *size)
    ArrayChannels(None, 1, h)
    assert not caplog.text
    h[-150:] = h[:150] * gaussian(rng, 150, 1, size[1])  # each user has another gain and phase
    ArrayChannels(None, 1, h)
    assert "100% of the evaluation channels" in caplog.text


@pytest.mark.parametrize("dead", [0, np.nan])
def test_live_users_are_drawn_if_no_matrix_is_whole(dead, caplog):
    h = np.arange(1, 61).reshape(10, 1, 6) * np.ones((4, 1), complex)
    h[np.arange(10), :, np.arange(10) % 6] = dead
    h[9, :, :3] = dead
    live = np.nan_to_num(h[:9, 0].real)

    def drawn(users):
        channel = ArrayChannels(None, users, h, normalize="none", split=None)
        assert channel.column_power == pytest.approx(4 * np.mean(live[live > 0] ** 2))
        return channel.draw(stream(0, "train"), 300, "train")[:, 0].real

    four = drawn(4)
    assert "Drawing 4 of up to 5 live users, in the 9 of 10" in caplog.text
    assert set(four.flat) == set(live.flat) - {0} and all(len(set(each)) == 4 for each in four)
    np.testing.assert_array_equal(np.unique(drawn(None), axis=0).ravel(), live[live > 0])
    with pytest.raises(InputError, match="users to at most 5"):
        drawn(6)


@pytest.mark.parametrize(
    ("whole", "users", "warned"), [(1, 4, True), (40, 4, False), (1, 6, False)]
)
def test_a_few_whole_matrices_among_usable_ones_are_warned_of(whole, users, warned, caplog):
    h = gaussian(np.random.default_rng(0), 50, 8, 6)
    h[whole:, :, 5] = 0
    assert len(ArrayChannels(None, users, h, split=None).parts["evaluation"]) == whole
    assert ("only 1 of the 50 realisations, though 50 have 4 live" in caplog.text) == warned
