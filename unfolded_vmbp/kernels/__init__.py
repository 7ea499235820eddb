"""The detectors' inner loops, compiled by Numba: NumPy arrays in, NumPy arrays out.

Each kernel has a twin, torch code in ``detectors/`` that computes the same, but for the size of
LLRs far beyond ±20. The twin's docstring has the method, and the tests hold the kernel to it.
Imports point one way:
``runtime`` < ``simd`` < ``symbols`` < ``linalg`` < ``few_users`` < ``message_passing`` and
``search``. ``ldpc`` and ``slots`` need only the first two. The twin of ``ldpc`` is Sionna's
decoder, and those of ``slots`` are in ``receivers/``.

Each step puts into the SIMD lanes what fills them. Message passing and large matrices keep a
vector's users there, and a search its paths. The searches' priors and soft output keep 16 vectors
there, as do the linear algebra of ``few_users`` and the beam of most calls (``search/narrow``).
The terms used throughout:

- lanes: 16 numbers that one instruction works on. A group is the 16 users, points or paths in
  one set of lanes, and ``g`` is its index.
- grid: an array of lanes.
- tile: a few vectors that take each step together, so that the processor can overlap their work.
  ``v`` is a vector's index in the tile, and ``vector`` its index in the call.
- slot: a tile's memory for one channel's matrices. Vectors on the same channel share a slot.
- workspace, buffer: temporary memory that a kernel allocates once and lends to its helpers.
- belief: exp(Re(η*x) - ρ|x|²), what a detector has learned about a symbol x.
- factor: an independent part of a symbol. Square QAM has two, its axes; any other has one.
- stand-in: the Gaussian that replaces a user's discrete prior, with the same mean and variance.

Shapes count B blocks of L vectors (V = B·L), N antennas, K users, M points, F factors of m
entries each, and P paths. ``prior`` is the bits' LLRs, ``[V, K, bits]``, with V = 0 for none.
"""
