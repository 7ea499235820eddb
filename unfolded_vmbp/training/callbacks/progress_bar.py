"""The progress bar of a training."""

from lightning.pytorch.callbacks import RichProgressBar


class StepBar(RichProgressBar):
    """Lightning's bar without the epoch, which means nothing for an endless stream."""

    def _get_train_description(self, current_epoch: int) -> str:
        return "Training"

    @property
    def total_train_batches(self) -> int:
        """The batches of the whole run. After resuming, Lightning gives only those left."""
        return self.trainer.max_steps * self.trainer.accumulate_grad_batches
