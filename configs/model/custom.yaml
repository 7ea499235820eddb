# Your own subclass of unfolded_vmbp.Detector; other keys are its arguments.
_target_: ???
