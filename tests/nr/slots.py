"""Small PUSCH slots over flat channels."""

import sionna.phy
import torch
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter

import unfolded_vmbp as uv


def transmitter(
    users=2, layers=1, mcs=14, mcs_table=1, prbs=2, first_port=0, dmrs=None, block=None, **keys
):
    """``keys`` go to each user's config, and ``block`` to the transmitter. It reseeds Sionna."""
    sionna.phy.config.seed = 0
    configs = []
    for user in range(users):
        config = PUSCHConfig(**{"num_layers": layers, "num_antenna_ports": layers} | keys)
        config.n_size_bwp, config.n_rnti = prbs, 1 + first_port + user
        config.tb.mcs_table, config.tb.mcs_index = mcs_table, mcs
        for key, value in ({"additional_position": 1} | (dmrs or {})).items():
            setattr(config.dmrs, key, value)
        config.dmrs.dmrs_port_set = [first_port + user * layers + i for i in range(layers)]
        configs.append(config)
    return PUSCHTransmitter(configs, **block or {})


def faded(transmitters, slots, antennas, noise_var):
    """y [B, N, T, F], h [B, N, K], and each transmitter's bits."""
    sent, bits = zip(*(each(slots) for each in transmitters), strict=True)
    x = torch.cat([each.flatten(1, 2) for each in sent], dim=1)
    like = {"dtype": x.dtype, "generator": torch.Generator().manual_seed(0)}
    h = torch.randn(slots, antennas, x.shape[1], **like)
    y = torch.einsum("bnk,bktf->bntf", h, x)
    return y + noise_var**0.5 * torch.randn(y.shape, **like), h, bits


def detection(y, h, grid, noise_var, prior, constellation="16qam"):
    """L-MMSE detection of the data elements."""
    detector = uv.detector("lmmse", constellation=constellation)
    return detector(y[..., grid.data].mT, h[:, None], noise_var, prior=prior)
