"""The warning that a model is used on something other than it was made for."""


class MismatchWarning(UserWarning):
    """A checkpoint is used on another scenario than it was trained on, or is unfinished.

    Or a detector is told of a channel error that it does not allow for.
    """
