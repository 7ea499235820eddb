"""Inside ``torch.compile``, every model gives what it gives outside."""

import logging

import pytest
import torch
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.utils import sim_ber

import unfolded_vmbp as uv
from tests.nr.slots import faded, transmitter
from tests.receivers.support import send
from tests.support import command, link
from unfolded_vmbp.fec.ldpc import LdpcDecoder
from unfolded_vmbp.registry import DETECTORS
from unfolded_vmbp.sionna import SionnaDetector, SionnaReceiver

FIELDS = ("llr", "symbols", "logits", "extrinsic", "extrinsic_logits")


@pytest.fixture(autouse=True)
def no_complaint_from_dynamo(caplog):
    """It warns of code that it cannot trace, and of a function that it compiles too often."""
    torch.compiler.reset()
    log = logging.getLogger("torch._dynamo")
    log.addHandler(caplog.handler)
    yield
    log.removeHandler(caplog.handler)
    assert not [each.msg for each in caplog.get_records("call") if each.levelno >= logging.WARNING]


def assert_same_when_compiled(function, *arguments):
    """On two inputs, so that a value kept from tracing shows. Returns what was compiled."""
    operations = []

    def backend(graph, inputs):
        operations.extend(node.target for node in graph.graph.nodes if node.op.startswith("call"))
        return graph

    compiled = torch.compile(function, backend=backend)
    for given in (arguments, (-arguments[0], *arguments[1:])):
        torch.testing.assert_close(compiled(*given), function(*given), rtol=0, atol=0)
    return operations


@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_and_its_soft_output_run_between_the_callers_graphs(name):
    detector, (y, h, _) = uv.detector(name).requires_grad_(False), link()

    def detect(y, h):
        out = detector(torch.neg(y), h, 0.05)
        return [getattr(out, field) for field in FIELDS], torch.tanh(out.llr)

    operations = assert_same_when_compiled(detect, y.cfloat(), h.cfloat())
    assert torch.neg in operations and torch.tanh in operations


def test_a_compiled_module_serves_many_shapes_and_its_trace():
    detector = uv.load("rayleigh/gram_vmbp")
    compiled = torch.compile(detector, backend="eager")
    for users in range(2, 14):
        y, h, _ = link(users=users, antennas=32)
        y, h = y.cfloat(), h.cfloat()
        assert torch.equal(compiled(y, h, 0.01 * users).llr, detector(y, h, 0.01 * users).llr)
    assert_same_when_compiled(lambda y: [step.llr for step in detector.trace(y, h, 0.05)], y)


def test_gradients_pass_through():
    detector, (y, h, _) = uv.detector("gram_vmbp", iterations=2), link()
    weights = [y.requires_grad_(), *detector.parameters()]

    def loss(y):
        return detector(2 * y, h, 0.05).llr.tanh().sum()

    found, expected = (
        torch.autograd.grad(each(y), weights, allow_unused=True)
        for each in (torch.compile(loss, backend="aot_eager"), loss)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("points", ["8psk", ["qpsk", "16qam", "qpsk"]], ids=str)
def test_a_link_may_be_written_with_our_constellations(points):
    detector, (_, h, sent) = uv.detector("lmmse", constellation=points), link(order=4)
    points = detector.constellation

    def errors(h, sent):
        y = (h @ points.points_at(sent, h).unsqueeze(-1)).squeeze(-1)
        with uv.use_compiled(False):
            out = detector(y, h, 0.05)
        bits = points.bits_at(out.symbols)
        return out.llr, points.symbols_with(bits), bits * points.used_bits(3)

    assert_same_when_compiled(errors, h.cfloat(), sent)


def test_a_receiver_and_its_channel():
    receiver, sent = uv.load("general/slot_vmbp", constellation="16qam"), send(slots=1)

    def receive(y):
        out = receiver(2 * y, sent.grid)
        return out.llr, out.symbols, out.channel, out.noise_var

    assert_same_when_compiled(receive, sent.y.cfloat())


def test_sionnas_receiver_and_the_decoders():
    sender, encoder = transmitter(), LDPC5GEncoder(80, 200)
    rx = uv.load("general/slot_vmbp", constellation="16qam")
    receiver, decoder = SionnaReceiver(rx, sender, turbo_passes=1), LdpcDecoder(encoder)
    assert_same_when_compiled(lambda y: receiver(y[:, None], 0.01), faded([sender], 1, 4, 0.01)[0])
    assert_same_when_compiled(lambda llr: tuple(decoder(2 * llr)), torch.randn(3, 200))
    blocks = receiver._formats[0].decoder
    assert_same_when_compiled(lambda llr: tuple(blocks(2 * llr)), torch.randn(1, 2, blocks.n))


def test_sionnas_simulation_counts_the_same_errors(monkeypatch):
    config.seed = 0
    detector = SionnaDetector(uv.load("rayleigh/gram_vmbp"), hard_out=True)
    bits, mapper = BinarySource()([64, 4, 3]), Mapper(constellation=detector.constellation)
    noise, h, _ = link(64, 1, antennas=16, users=4, noise_var=100)
    noise, h = noise[:, 0].cfloat() / 10, h[:, 0].cfloat()

    def simulate(batch_size, ebno_db):
        no = 10 ** (-ebno_db / 10)
        y = (h @ mapper(bits)).squeeze(-1) + no.sqrt() * noise
        return bits, detector(y, h, no * torch.eye(16))

    # Inductor would need a C++ compiler and half a minute, and sees nothing of ours.
    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, mode: compile(f, backend="aot_eager"))
    found, expected = (
        sim_ber(simulate, torch.tensor([4.0, 8.0]), 64, 1, verbose=False, compile_mode=mode)[0]
        for mode in ("default", None)
    )
    assert torch.equal(found, expected) and found[0] > found[1] > 0


def test_a_program_that_compiles_nothing_does_not_load_dynamo():
    script = (
        "import sys, torch, unfolded_vmbp as uv;"
        "uv.detector('zf')(torch.ones(2), torch.eye(2), 0.1).llr;"
        "assert 'torch._dynamo' not in sys.modules"
    )
    command("-c", script)
