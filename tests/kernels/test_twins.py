"""Each kernel against its torch twin."""

import copy
import itertools
import math
import os
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils import prune

import unfolded_vmbp as uv
from tests.support import (
    CONSTELLATIONS,
    assert_same_beliefs,
    command,
    decoder_prior,
    known,
    link,
    perturbed,
    takes,
)
from unfolded_vmbp.algebra import rounding_load
from unfolded_vmbp.detectors.search.beam_compiled import CompiledBeam

ARGUMENTS = {
    "vmbp": st.fixed_dictionaries(
        {
            "iterations": st.integers(0, 5),
            "damping": st.sampled_from([1.0, 0.6]),
            "noise_floor": st.sampled_from([0.0, 0.05]),
            "tolerance": st.sampled_from([None, 0.02]),
        }
    ),
    "gram_vmbp": st.fixed_dictionaries(
        {
            "iterations": st.integers(0, 5),
            "pull": st.booleans(),
            "onsager": st.booleans(),
            "residual_variance": st.booleans(),
        }
    ),
    "kbest": st.fixed_dictionaries({"paths": st.sampled_from([1, 3, 16, 21, 64])}),
    "beam_vmbp": st.fixed_dictionaries(
        {
            "paths": st.sampled_from([1, 3, 16, 16, 21, 40]),
            "margin": st.sampled_from([3.0, 16.0]),
            "look_ahead": st.sampled_from([True, False, "crowded"]),
            "by_axis": st.booleans(),
            "shared_gain": st.booleans(),
            "way_back": st.booleans(),
            "weighing": st.booleans(),
        }
    ),
    "lmmse": st.just({}),
    "vep": st.fixed_dictionaries(
        {"iterations": st.integers(0, 4), "update": st.sampled_from(["skip", "belief", "moments"])}
    ),
    "cascade": st.fixed_dictionaries({"iterations": st.integers(1, 4), "paths": st.just(8)}),
}
SEARCHES = ["kbest", "beam_vmbp", "cascade"]
LAYOUTS = {
    "blocks": lambda y, h: (y, h),
    "one channel": lambda y, h: (y, h[0, 0]),
    "one vector": lambda y, h: (y[0, 0], h),
    "expanded": lambda y, h: (y, h.expand(-1, y.shape[1], -1, -1)),
    "swapped axes": lambda y, h: (y.transpose(0, 1), h.transpose(0, 1)),
    "strided": lambda y, h: (y.repeat_interleave(2, -1)[..., ::2], h.mT.contiguous().mT),
    "lazy conjugate": lambda y, h: (y.conj(), h.conj()),
}


def both_paths(detector, *inputs, **options):
    """The results of the kernel and of torch."""
    with uv.use_compiled(False):
        expected = detector(*inputs, **options)
    detector.detect = None  # the torch path cannot stand in unnoticed
    got = detector(*inputs, **options)
    del detector.detect
    return got, expected


def close(got, expected, tolerance):
    """Whether each vector's values agree, relative to the largest value."""
    largest = expected.abs().max()
    assert largest < 1e9  # beside an infinite cost, any other value would pass
    return (got - expected).abs().amax((-1, -2)) < tolerance * (1 + largest)


def assert_agreement(agreeing, seed, dtype):
    """``agreeing(seed)`` draws an input, and says on which of its vectors the two paths agree.

    In single precision, rounding may put a rare vector on the other side of a selection. That is
    a matter of the draw, so the vector in the same place must agree on the next draw.
    """
    differ = ~agreeing(seed)
    assert differ.sum() <= (0 if dtype == torch.complex128 else 1 + differ.numel() // 50)
    if differ.any():
        assert agreeing(seed + 1000)[differ].all()


@pytest.mark.parametrize("vectors", [1, 2, 60])
def test_a_vector_that_is_always_wrong_is_not_put_down_to_rounding(vectors):
    last_is_wrong = torch.arange(vectors) < vectors - 1
    assert_agreement(lambda seed: last_is_wrong | (seed > 0), 0, torch.complex64)
    with pytest.raises(AssertionError):
        assert_agreement(lambda seed: last_is_wrong, 0, torch.complex64)


def decidable(name, dtype, sizes):
    """``sizes``, with at most four users an antenna for a search in single precision.

    Beyond that, the paths of a dense constellation tie within rounding: with 35 users of 64-PSK on
    one antenna, torch in single precision differs from torch in double on most vectors.
    """
    blocks, length, antennas, users = sizes
    if dtype == torch.complex64 and name in SEARCHES:
        antennas = max(antennas, math.ceil(users / 4))
    return blocks, length, antennas, users


@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-8), (torch.complex64, 2e-3)]
)
@given(
    data=st.data(),
    sizes=st.tuples(
        st.integers(1, 11),
        st.integers(1, 11),
        st.integers(1, 70),
        st.sampled_from([1, 2, 7, 15, 16, 17, 32, 35]),
    ),
    order=st.sampled_from([2, 4, 8, 32, 64]),
    scale=st.sampled_from([1e-12, 1e-5, 0.3, 1.0, 1e7]),
    layout=st.sampled_from(list(LAYOUTS)),
    noise_varies=st.booleans(),
    seed=st.integers(0, 999),
)
def test_kernel_matches_torch(
    name, dtype, tolerance, data, sizes, order, scale, layout, noise_varies, seed
):
    detector = perturbed(
        uv.detector(name, order=order, **data.draw(ARGUMENTS[name])), 0.1
    ).requires_grad_(False)

    def agreeing(seed):
        y, h, _ = link(*decidable(name, dtype, sizes), order=order, seed=seed)
        y, h = LAYOUTS[layout]((scale * y).to(dtype), (scale * h).to(dtype))
        leading = torch.broadcast_shapes(y.shape[:-1], h.shape[:-2])
        spread = torch.linspace(1, 3, leading.numel(), dtype=torch.float64).reshape(leading)
        noise_var = 0.05 * scale**2 * (spread if noise_varies else 1)
        got, expected = both_paths(detector, y, h, noise_var)
        agree = close(*(out.logits.log_softmax(-1) for out in (got, expected)), tolerance)
        agree &= (got.symbols == expected.symbols).all(-1)
        assert agree.any()
        return agree

    assert_agreement(agreeing, seed, dtype)


def assert_twins(
    name, arguments, points, sizes, prior_kind, seed, dtype=torch.complex128, stated=0.05
):
    detector = uv.detector(name, constellation=points, **arguments)
    if name == "vmbp" and (seed + sizes[0]) % 2:
        detector.add_calibration()
    detector = perturbed(detector, 0.1).requires_grad_(False)
    tolerance = 1e-7 if dtype == torch.complex128 else 3e-3

    def agreeing(seed):
        y, h, sent = link(*sizes, order=points, seed=seed)
        prior = None if prior_kind == "none" else decoder_prior(points, sent, seed=seed)
        if prior_kind == "pilots":
            prior[:, 0] = known(points, sent[:, 0])
            prior[:, -1, 0, 0] = known(points, sent)[:, -1, 0, 0]
        got, expected = both_paths(detector, y.to(dtype), h.to(dtype), stated, prior=prior)
        return (
            (got.symbols == expected.symbols).all(-1)
            & close(got.extrinsic, expected.extrinsic, tolerance)
            & close(*(out.extrinsic_logits.log_softmax(-1) for out in (got, expected)), tolerance)
        )

    assert_agreement(agreeing, seed, dtype)


@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@given(
    data=st.data(),
    sizes=st.tuples(
        st.integers(2, 5),
        st.integers(1, 7),
        st.integers(1, 40),
        st.sampled_from([1, 2, 3, 8, 16, 19]),
    ),
    prior_kind=st.sampled_from(["none", "soft", "pilots"]),
    seed=st.integers(0, 999),
)
def test_kernel_matches_torch_on_any_constellation_and_prior(
    name, dtype, data, sizes, prior_kind, seed
):
    kinds = [*CONSTELLATIONS.values(), uv.constellation("64qam"), uv.constellation("bpsk")]
    points = data.draw(st.sampled_from([c for c in kinds if takes(name, c)]))
    sizes = decidable(name, dtype, sizes)
    assert_twins(name, data.draw(ARGUMENTS[name]), points, sizes, prior_kind, seed, dtype)


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize(("antennas", "users"), [(1, 7), (2, 16), (3, 19), (6, 35)])
def test_an_overloaded_search_matches_torch_in_single_precision(name, antennas, users):
    points, sizes = uv.constellation("qpsk"), (25, 4, antennas, users)
    arguments = {"paths": 16} if name == "beam_vmbp" else {}
    for prior_kind in ("none", "soft"):
        assert_twins(name, arguments, points, sizes, prior_kind, 0, torch.complex64)


def test_the_widest_overloaded_beam_matches_torch():
    """In double precision: among thousands of paths, some tie within single precision."""
    assert_twins("beam_vmbp", {}, uv.constellation("qpsk"), (6, 4, 6, 35), "none", 0)


@pytest.mark.parametrize("paths", [7, 8, 9, 16, 17])
@pytest.mark.parametrize("points", ["bpsk", "8psk", "16qam", "32apsk"])
def test_the_beam_matches_torch_where_its_kernel_changes_form(paths, points):
    for sizes in ((9, 5, 24, 12), (7, 1, 20, 19)):
        assert_twins("beam_vmbp", {"paths": paths}, uv.constellation(points), sizes, "none", 0)


@pytest.mark.parametrize("name", ["8psk", "16qam"])
@pytest.mark.parametrize("prior_kind", ["none", "soft"])
@pytest.mark.parametrize(("antennas", "users"), [(3, 5), (9, 10), (16, 3)])
def test_a_widening_and_cautious_beam_matches_torch(name, prior_kind, antennas, users):
    arguments = {"paths": 2, "max_paths": 32, "by_axis": True, "look_ahead": "crowded"}
    sizes, points = (12, 3, antennas, users), uv.constellation(name)
    for stated in (0.05, 0.002):
        assert_twins("beam_vmbp", arguments, points, sizes, prior_kind, 0, stated=stated)


def run_on_odd_sizes(name):
    odd_sizes = [(1, 1, 1, 1), (3, 3, 9, 7), (2, 5, 29, 16), (5, 1, 37, 17), (1, 2, 67, 33)]
    for points in [*CONSTELLATIONS.values(), uv.constellation("64qam")]:
        if takes(name, points) and (name != "sphere" or points.order < 64):
            for sizes, prior_kind in itertools.product(odd_sizes, ("none", "pilots")):
                assert_twins(name, {}, points, sizes, prior_kind, 0, torch.complex64)
    if name == "beam_vmbp":
        for users, prior_kind in itertools.product((2, 3, 11), ("none", "pilots")):
            points, sizes = uv.constellation("16qam"), (3, 7, 13, users)
            assert_twins(name, {"by_axis": True}, points, sizes, prior_kind, 0, torch.complex64)
        for points, users in (("qpsk", 5), ("256qam", 3), ("64qam", 16)):  # the narrow kernel
            points, sizes = uv.constellation(points), (3, 7, 70, users)
            assert_twins(name, {"by_axis": True}, points, sizes, "none", 0, torch.complex64)


@pytest.mark.parametrize("name", [*ARGUMENTS, "sphere"])
def test_no_kernel_leaves_its_memory_on_a_processor_without_avx512(name):
    script = f"""
import numba, numpy, pytest
from tests.kernels.test_twins import run_on_odd_sizes
from unfolded_vmbp.kernels.simd import grids
run_on_odd_sizes({name!r})
with pytest.raises(IndexError):  # the checks are on
    numba.njit(lambda x: grids.scratch((2,), x).scalar[32])(numpy.zeros(1))
"""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_OPT": "1"}
    command("-c", script, env=os.environ | plain | {"VMBP_CHECK_KERNELS": "1"})


@pytest.mark.parametrize("name", [*ARGUMENTS, "sphere"])
def test_a_subclass_runs_its_own_code(name):
    parent, ran = type(uv.detector(name)), []

    class Variant(parent):
        def detect(self, problem):
            ran.append(1)
            return super().detect(problem)

    class Renamed(parent):
        pass

    y, h, _ = link()
    Variant().requires_grad_(False)(y, h, 0.1)
    assert ran == [1]
    unchanged = Renamed().requires_grad_(False)
    unchanged.detect = None  # it still takes the kernel
    unchanged(y, h, 0.1)


def test_a_hooked_or_replaced_layer_runs():
    y, h, _ = link()
    detector, ran = uv.detector("vmbp").requires_grad_(False), []
    with detector.layers[1].register_forward_hook(lambda *_: ran.append("hook")):
        detector(y, h, 0.1)

    class Layer(type(detector.layers[1])):
        def forward(self, *given):
            ran.append("layer")
            return super().forward(*given)

    detector.layers[2] = Layer(1.0, 0.0).requires_grad_(False)
    detector(y, h, 0.1)
    assert ran == ["hook", "layer"]
    patched = uv.detector("gram_vmbp", iterations=1).requires_grad_(False)
    believe = patched.layers[1].believe
    patched.layers[1].believe = lambda *given: ran.append("patch") or believe(*given)
    patched(y, h, 0.1)
    with torch.nn.modules.module.register_module_forward_hook(lambda *_: ran.append("all")):
        uv.detector("vmbp", iterations=1).requires_grad_(False)(y, h, 0.1)
    assert ran[2:] == ["patch", "all", "all", "all"]


def test_vep_loses_nothing_to_single_precision_at_a_high_snr():
    y, h, sent = link(300, 1, antennas=16, users=20, noise_var=1e-7)
    outputs = both_paths(uv.detector("vep", update="moments"), y.cfloat(), h.cfloat(), 1e-7)
    errors, expected = ((out.symbols != sent).sum() for out in outputs)
    assert errors <= 1.2 * expected + 10
    assert expected < sent.numel() / 10  # or a kernel that guessed would pass


def test_a_kernel_sees_weights_that_are_no_longer_parameters():
    y, h, _ = link()
    pruned, plain = (uv.load("rayleigh/gram_vmbp") for _ in range(2))
    raw = plain.layers[-1].raw.detach()
    del plain.layers[-1].raw
    plain.layers[-1].raw = raw
    before = [detector(y, h, 0.1).logits for detector in (pruned, plain)]
    prune.l1_unstructured(pruned, "trend", 0.9)
    plain.layers[-1].raw = raw + 0.1
    for detector, old in zip((pruned, plain), before, strict=True):
        got, expected = both_paths(detector, y, h, 0.1)
        assert not torch.allclose(expected.logits, old, atol=0.01)
        assert_same_beliefs(got.logits, expected.logits, 1e-6)


def test_a_kernel_sees_every_change_to_the_weights():
    y, h, _ = link()
    detector = uv.detector("gram_vmbp").requires_grad_(False)
    for parameter in (detector.trend, detector.layers[-1].raw):
        before = detector(y, h, 0.1).logits
        parameter.data += 0.1
        got, expected = both_paths(detector, y, h, 0.1)
        assert not torch.allclose(got.logits, before)
        assert_same_beliefs(got.logits, expected.logits, 1e-6)


@pytest.mark.parametrize(
    "moved",
    [
        copy.deepcopy,
        lambda detector: pickle.loads(pickle.dumps(detector)),
        torch.nn.Module.share_memory,
        torch.nn.Module.double,
    ],
)
def test_a_kernel_follows_weights_that_have_moved(moved):
    y, h, _ = link()
    detector = uv.load("rayleigh/gram_vmbp")
    detector(y, h, 0.1)
    detector, trend = moved(detector), detector.trend.shape
    for change in (
        lambda p: p.data.add_(0.1),
        lambda p: setattr(p, "data", p.data + 0.1),
        lambda p: setattr(p, "data", p.data.view(trend[::-1]).T),  # the same bytes, in other places
        lambda p: p.data.add_(0.1),
    ):
        change(detector.trend)
        got, expected = both_paths(detector, y, h, 0.1)
        assert_same_beliefs(got.logits, expected.logits, 1e-6)


@pytest.mark.parametrize("paths", [1, 5, 8, 16, 20])
def test_the_beam_keeps_its_width_when_children_tie(paths):
    y, h, sent = link(4, 3, antennas=12, users=7, noise_var=1e-4)
    y = y - (h[..., 3:] @ uv.psk.points(8).to(h)[sent[..., 3:]].unsqueeze(-1)).squeeze(-1)
    h[..., 3:] = 0
    out = uv.detector("beam_vmbp", paths=paths).requires_grad_(False)(y, h, 1e-4)
    assert torch.equal(out.symbols[..., :3], sent[..., :3])
    assert 0 <= out.symbols.min() <= out.symbols.max() < 8 and out.llr.isfinite().all()


@pytest.mark.parametrize("name", ARGUMENTS)
def test_only_a_call_that_needs_no_gradient_is_compiled(name, monkeypatch):
    y, h, _ = link()
    detector, taken = uv.detector(name).requires_grad_(False), []
    compiled = detector.detect_compiled
    monkeypatch.setattr(detector, "detect_compiled", lambda p: taken.append(1) or compiled(p))
    quick = detector(y, h, 0.1)
    assert taken == [1]
    differentiable = detector(y.requires_grad_(), h, 0.1)
    with uv.use_compiled(False), torch.no_grad():
        detector(y, h, 0.1)
    assert taken == [1]
    assert torch.autograd.grad(differentiable.llr.sum(), y)[0].isfinite().all()
    assert_same_beliefs(quick.logits, differentiable.logits, 1e-8)


@pytest.mark.parametrize("with_prior", [False, True])
def test_the_beam_searches_once_for_llrs_and_the_decisions_after_them(with_prior, monkeypatch):
    detector, searches = uv.load("general/beam_vmbp", constellation="16qam"), []
    y, h, sent = link(50, 4, antennas=8, users=8, order=detector.constellation, noise_var=0.05)
    given = (y.to(torch.complex64), h.to(torch.complex64), 0.05, None)
    given += (decoder_prior(detector.constellation, sent).float() if with_prior else None,)
    fill = CompiledBeam.fill
    monkeypatch.setattr(CompiledBeam, "fill", lambda *a: searches.append(1) or fill(*a))
    for count in (1, 2, 3):
        soft_first = detector(*given)
        llr, symbols = soft_first.extrinsic, soft_first.symbols
        assert len(searches) == count
    hard_first = detector(*given)
    assert torch.equal(hard_first.symbols, symbols) and torch.equal(hard_first.extrinsic, llr)


@pytest.mark.parametrize("users", [2, 5, 12])
def test_lmmse_inverts_in_double_precision_where_single_would_not_do(users):
    """Entries of ±1 ± j leave G and z exact, so only the inverse can err."""
    generator, detector = torch.Generator().manual_seed(0), uv.detector("lmmse", order=8)
    signs = torch.randint(2, (40, 4096, users + 1, 2), generator=generator) * 2.0 - 1
    columns = torch.view_as_complex(signs)
    columns[::3, 1:, 0] = columns[::3, 1:, 1]  # two users differ at one antenna
    columns[::3, 0, 0] = columns[::3, 0, 1] * 1j
    y, h = columns.sum(-1), columns[..., :users]
    gram, matched = h.cdouble().mH @ h.cdouble(), h.cdouble().mH @ y.cdouble()[..., None]
    load = 1e-3 + rounding_load(torch.float32, users) * 8192
    inverse = torch.linalg.inv(gram + load * torch.eye(users))
    eta = 2 * (inverse @ matched) / (load * inverse.diagonal(dim1=-2, dim2=-1).real[..., None])
    expected = (eta.conj() * uv.psk.points(8).to(eta)).real
    error = (detector(y, h, 1e-3).logits - expected).abs().amax(-1) / expected.amax(-1)
    assert error.max() < 1e-5


@pytest.mark.parametrize("name", ["kbest", "beam_vmbp", "sphere"])
def test_the_vectors_of_a_block_get_what_each_gets_alone(name):
    """Those with one noise share their slopes, also where double precision has to find them."""
    y, h, sent = link(blocks=6, length=5, antennas=24, users=18, order=4, noise_var=1e-5)
    change = (h[1::2, ..., 1] - h[1::2, ..., 0]) * 0.99  # every other block is ill-conditioned
    h[1::2, ..., 0] += change
    y[1::2] += change * uv.psk.points(4).to(y)[sent[1::2, :, :1]]
    noise_var = torch.full((6, 5), 1e-5)
    noise_var[2:4, 2:] = 2e-5
    y, h, detector = y.cfloat(), h.cfloat(), uv.detector(name, order=4).requires_grad_(False)
    together = detector(y, h, noise_var)
    alone = detector(y.flatten(0, 1), h.expand(-1, 5, -1, -1).flatten(0, 1), noise_var.flatten())
    torch.testing.assert_close(together.llr.flatten(0, 1), alone.llr)
    assert torch.equal(together.symbols.flatten(0, 1), alone.symbols)
    assert (together.symbols == sent).float().mean() > 0.95
