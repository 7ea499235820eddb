"""The compiled twins of ``Opinions`` and ``Weighing``, in ``detectors/search/beam_readout.py``.

The lanes hold vectors. A user's marginal has one factor, or one for each axis. The narrow beam
takes these steps within its own kernel; ``kernel.py`` takes them after the general beam.
"""
