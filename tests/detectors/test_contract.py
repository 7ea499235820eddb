"""What holds for every detector in the registry."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_vmbp as uv
from tests.support import TRAINABLE, assert_same_beliefs, link, perturbed
from unfolded_vmbp.detectors.core import base
from unfolded_vmbp.registry import DETECTORS

pytestmark = pytest.mark.filterwarnings(
    "ignore::unfolded_vmbp.DivergenceWarning", "ignore:.*ignores csi_error_var"
)
ITERATIVE = [name for name, cls in DETECTORS.items() if issubclass(cls, uv.IterativeDetector)]


@pytest.fixture(params=DETECTORS)
def name(request):
    return request.param


@pytest.fixture(params=[True, False], ids=["compiled", "torch"])
def either_path(request):
    with torch.no_grad(), uv.use_compiled(request.param):
        yield


@pytest.mark.parametrize("order", [2, 4, 16])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_shapes_precision_and_decisions(name, order, dtype, either_path):
    y, h, sent = link(antennas=64, order=order, noise_var=1e-4)
    out = uv.detector(name, order=order)(y.to(dtype), h.to(dtype), 1e-4)
    assert out.symbols.dtype == torch.int64
    assert torch.equal(out.symbols, sent)
    assert out.logits.shape == (3, 2, 3, order)
    assert out.logits.dtype == out.llr.dtype == dtype.to_real()
    assert torch.equal(out.logits.argmax(-1), sent)
    assert torch.equal(out.llr > 0, uv.psk.bits(sent, order) == 1)
    assert out.channel.shape == h.shape if DETECTORS[name].joint else out.channel is None


def awkward_channels():
    _, h, _ = link(users=4)
    silent, twins = h.clone(), h.clone()
    silent[..., 1] = 0
    twins[..., 1] = twins[..., 0]
    return {
        "plain": h,
        "one user": h[..., :1],
        "silent user": silent,
        "identical users": twins,
        "overloaded": h[..., :2, :],
        "all silent": 0 * h,
    }


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_stays_finite(name, dtype, either_path):
    detector, (noise, _, _) = uv.detector(name, order=4), link(noise_var=1.0, seed=1)
    for case, h in awkward_channels().items():
        for noise_var in (100.0, 1.0, 1e-3, 1e-10, 0.0):
            y = h.sum(-1) + noise_var**0.5 * noise[..., : h.shape[-2]]
            given = (y.to(dtype), h.to(dtype), noise_var, 0.01)
            if name == "zf" and case not in ("plain", "one user"):
                with pytest.raises(ValueError, match="zf cannot invert h"):
                    detector(*given)
                continue
            out = detector(*given)
            assert out.logits.isfinite().all() and out.llr.isfinite().all(), (case, noise_var)
            assert 0 <= out.symbols.min() <= out.symbols.max() < 4
            assert out.channel is None or out.channel.isfinite().all()


@pytest.mark.parametrize("scale", [1e-25, 1e-5, 3.0, 1e20])
def test_scale_changes_nothing(name, scale, either_path):
    y, h, _ = link(antennas=16)
    detector, y, h = perturbed(uv.detector(name), 0.05), y.cfloat(), h.cfloat()
    plain = detector(y, h, 0.05, 0.002)
    scaled = detector(scale * y, scale * h, 0.05 * scale**2, 0.002 * scale**2)
    assert torch.equal(scaled.symbols, plain.symbols)
    assert_same_beliefs(scaled.logits, plain.logits, 1e-3)
    if plain.channel is not None:
        torch.testing.assert_close(scaled.channel / scale, plain.channel, atol=1e-4, rtol=0)


def test_leading_axes_broadcast(name, either_path):
    y, h, _ = link(blocks=2, length=3, antennas=16)
    y, h = y.transpose(0, 1), h[:, 0]  # the channel varies along the inner axis
    noise_var = torch.linspace(0.02, 0.2, 6).reshape(3, 2)
    detector = uv.detector(name)
    together = detector(y, h, noise_var)
    for i, j in np.ndindex(3, 2):
        alone = detector(y[i, j].numpy(), h[j].numpy(), float(noise_var[i, j]))
        assert torch.equal(alone.symbols, together.symbols[i, j])
        assert_same_beliefs(alone.logits, together.logits[i, j], 1e-7)
    assert detector(y[0, 0], h, 0.1).symbols.shape == (2, 3)
    assert detector(y[:0], h, 0.1).llr.shape == (0, 2, 3, 3)


@torch.no_grad()
def test_chunks_change_nothing(name, monkeypatch):
    y, h, _ = link(length=5)
    given, detector = (y, h, torch.linspace(0.05, 0.1, 5), 0.01), uv.detector(name)
    with uv.use_compiled(False):
        whole = detector(*given)
        monkeypatch.setattr(base, "_CHUNK_ELEMENTS", 1)
        assert_same_beliefs(detector(*given).logits, whole.logits)


def test_follows_the_input_to_another_device(name):
    y, h, _ = link()
    out = uv.detector(name)(y.to("meta"), h.to("meta"), 0.1, 0.01)
    assert out.symbols.is_meta and out.llr.is_meta
    assert out.llr.shape == (3, 2, 3, 3)


def test_a_device_that_may_lack_double_precision_is_given_none(name):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, given=(), keys=None):
            result = operation(*given, **(keys or {}))
            for x in result if isinstance(result, tuple | list) else [result]:
                wide = getattr(x, "dtype", None) in (torch.float64, torch.complex128)
                assert not (wide and x.is_meta), operation
            return result

    y, h = (x.cfloat().to("meta") for x in link()[:2])
    detector, prior = uv.detector(name).to("meta"), torch.ones(3, 3, dtype=torch.float64)
    with Watch():
        assert detector(y, h, 0.1, torch.tensor(0.01, dtype=torch.float64), prior).llr.is_meta


def test_autocast_changes_nothing(name, either_path):
    y, h = (x.cfloat() for x in link()[:2])
    detector, prior = perturbed(uv.detector(name)), torch.ones(3, 3)
    with torch.autocast("cpu", torch.bfloat16):
        inside = detector(y, h, 0.1, prior=prior.bfloat16())
        llr, logits = inside.llr, inside.logits
        assert detector(y.real.bfloat16(), h.real.bfloat16(), 0.1).llr.dtype == torch.float32
    outside = detector(y, h, 0.1, prior=prior)
    assert torch.equal(llr, outside.llr) and torch.equal(logits, outside.logits)


def test_soft_output_read_late_is_that_of_the_call(name, either_path):
    y, h, _ = link(noise_var=0.3)
    detector, noise_var = perturbed(uv.detector(name)), torch.full((3, 2), 0.3, dtype=torch.float64)
    early, late = (detector(y, h, noise_var) for _ in range(2))
    expected = early.llr, early.logits
    perturbed(detector), late.symbols.zero_(), noise_var.fill_(9)
    if late.forwarded is not None:
        late.forwarded.logical_not_()
    detector(y, h, 0.1)
    assert torch.equal(late.llr, expected[0]) and torch.equal(late.logits, expected[1])


def test_input_is_left_alone_and_results_can_travel(name, either_path):
    y, h, _ = link()
    kept = y.clone(), h.clone()
    out = copy.deepcopy(uv.detector(name))(y, h, 0.1)
    assert torch.equal(y, kept[0]) and torch.equal(h, kept[1])
    y.zero_(), h.zero_()  # soft output read later must not depend on the caller's buffers
    assert torch.equal(pickle.loads(pickle.dumps(out)).llr, uv.detector(name)(*kept, 0.1).llr)


def test_non_finite_input_is_named(name, either_path):
    for argument, value in (("y", np.nan), ("h", np.inf), ("h", np.nan)):
        given = dict(zip("yh", link(users=4, order=4)[:2], strict=True))
        given[argument].view(-1)[-1] = value
        with pytest.raises(ValueError, match=f"^{argument} must be finite, got 1 NaN"):
            uv.detector(name, order=4)(**given, noise_var=0.1)


@pytest.mark.parametrize("name", ITERATIVE)
def test_trace_has_every_iteration(name):
    y, h, _ = link()
    detector = uv.detector(name, iterations=3)
    trace = detector.trace(y, h, 0.1)
    assert len(trace) == 4
    assert torch.equal(trace[-1].logits, detector(y, h, 0.1).logits)
    assert not torch.allclose(trace[0].logits, trace[-1].logits)


@pytest.mark.parametrize("name", TRAINABLE)
def test_gradients_match_finite_differences(name):
    y, h, _ = link(blocks=1, antennas=4, users=2, order=4, noise_var=0.3)
    size = {"iterations": 2} if name in ITERATIVE else {"paths": 2}
    detector = perturbed(uv.detector(name, order=4, **size).double(), 0.05)
    learned = {k: v for k, v in detector.named_parameters() if "calibration" not in k}

    def logits(y, h, *values):
        # Read inside the call, while the substituted parameters are in place.
        hook = detector.register_forward_hook(lambda module, given, out: out.logits)
        with uv.use_compiled(False), hook:
            return torch.func.functional_call(
                detector, dict(zip(learned, values, strict=True)), (y, h, 0.3, 0.02)
            )

    assert torch.autograd.gradcheck(
        logits,
        [y.requires_grad_(), h.requires_grad_(), *learned.values()],
        fast_mode=name != "vmbp",
    )


Y, H = torch.ones(5, 8, dtype=torch.complex64), torch.ones(5, 8, 3, dtype=torch.complex64)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((Y.real.half(), H, 0.1), "y must be complex or real, in single.*float16"),
        ((Y, H.mT, 0.1), r"same number of antennas.*\[5, 3, 8\]"),
        ((Y[:4], H, 0.1), "must broadcast"),
        ((Y, H[0, 0], 0.1), r"h must have shape \[..., N, K\]"),
        ((Y, H, -1), "noise_var must be finite and not negative, got -1"),
        ((Y, H, float("nan")), "noise_var must be finite"),
        ((Y, H, torch.ones(4)), r"noise_var must be a number or broadcast.*\[5\].*\[4\]"),
        ((Y, H, 1j), "noise_var must be real"),
        ((Y, H, None), "noise_var must hold numbers"),
        (("y", H, 0.1), "y must hold numbers"),
        ((Y, H, 0.1, -0.1), "csi_error_var must be finite and not negative"),
        ((Y, H[0], 0.1, torch.arange(5)), "csi_error_var must have one value for each channel"),
        ((Y, H.to("meta"), 0.1), "one device"),
    ],
)
def test_bad_call_is_explained(given, message):
    with pytest.raises(ValueError, match=message):
        uv.detector("vmbp")(*given)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("vmpb", {}, "Did you mean 'vmbp'.*gram_vmbp"),
        ("vmbp", {"order": 6}, "order must be a power of two"),
        ("vmbp", {"iterations": -1}, "iterations must be an integer"),
        ("vmbp", {"damping": 0}, "damping must be a number above 0"),
        ("lmmse", {"damping": 0.5}, "Unknown lmmse argument 'damping'.*order"),
        ("gram_vmbp", {"pull": "no"}, "pull must be true or false"),
        ("kbest", {"paths": 0}, "paths must be an integer of at least 1"),
    ],
)
def test_bad_construction_is_explained(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        uv.detector(name, **arguments)
