"""Sequences of linear systems: files of them, and races between solvers on them."""
