"""Your own trainable detector, from outside the package: train it, reload it and sweep it.

python examples/own_detector.py --output runs/own_detector
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import nn

import unfolded_vmbp as uv


class SoftCanceller(uv.IterativeDetector):
    """Parallel interference cancellation with a learned step and noise floor in each layer."""

    def __init__(self, order: int = 8, iterations: int = 4) -> None:
        super().__init__(order, iterations)
        self.step = nn.Parameter(torch.ones(iterations + 1))
        self.log_floor = nn.Parameter(torch.zeros(iterations + 1))

    def iterate(self, problem: uv.Problem) -> Iterator[uv.Estimate]:
        mean = torch.zeros_like(problem.matched)
        for step, log_floor in zip(self.step, self.log_floor, strict=True):
            cleaned = problem.power * mean + step * problem.matched_residual(mean)
            belief = 2 * cleaned / (problem.noise_var + log_floor.exp())
            yield uv.Estimate.from_belief(belief, self.order)
            mean, _ = uv.psk.posterior(belief, self.order)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train, reload and sweep your own detector")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--output", type=Path, default=Path("runs/own_detector"))
    arguments = parser.parse_args()
    trainer = {"max_steps": arguments.steps}
    path = arguments.output / "mine.ckpt"

    uv.save(uv.train(model=SoftCanceller(), learning_rate=0.1, trainer=trainer), path)
    # A checkpoint never makes code be imported: you name the class.
    trained = uv.load(path, cls=SoftCanceller)
    print("Reloaded", trained)
    results = uv.sweep(
        detectors={"trained": trained, "lmmse": "lmmse", "untrained": SoftCanceller()},
        snr_db=[12, 14, 16],
        iteration_snr_db=None,
        output_dir=arguments.output / "sweep",
    )
    print(results)


if __name__ == "__main__":
    main()
