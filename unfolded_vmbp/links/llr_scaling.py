"""How a link scales and clips a detector's LLRs, and which LLRs it feeds back."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_vmbp import checks
from unfolded_vmbp.fec.transport_block import FEEDBACKS as FEEDBACKS


@dataclass(frozen=True)
class LlrScaling:
    """Keys that any entry of ``detectors`` may have.

    Attributes:
        llr_scale: a factor on the LLRs.
        llr_clip: their largest size after that.
        feedback: which of the decoder's LLRs a turbo pass gives the detector.
    """

    llr_scale: float = 1.0
    llr_clip: float | None = None
    feedback: str = "extrinsic"

    def __post_init__(self) -> None:
        checks.number("llr_scale", self.llr_scale, low=1e-6)
        if self.llr_clip is not None:
            checks.number("llr_clip", self.llr_clip, low=1e-6)
        checks.choice("feedback", self.feedback, FEEDBACKS)

    def applied(self, llr: Tensor) -> Tensor:
        """The LLRs as the decoder gets them."""
        scaled = llr if self.llr_scale == 1 else llr * self.llr_scale
        return scaled if self.llr_clip is None else scaled.clamp(-self.llr_clip, self.llr_clip)


USUAL = {
    "sionna:kbest": LlrScaling(llr_scale=0.8, llr_clip=6.0),
    "sionna:mmse_pic": LlrScaling(feedback="posterior"),
    "lmmse": LlrScaling(feedback="posterior"),
}
"""Defaults by detector, where tuning on validation draws mostly chose other values."""
