"""The steps of ``slot_vmbp``. Their twins, with the equations, are in ``receivers/slot_vmbp/``.

These kernels take single precision, and arrays in the shapes of the twins' tensors, with complex
numbers as such. Their range counts slots, or each slot's streams or sub-bands in turn. The lanes
hold a piece of a matrix's row, except in ``zero_forcing.py``, where they hold 16 elements.
"""
