"""All history, and the decisions that follow from it. `controller.py` is its face.

A heuristic names what it saves, in modelled work. A name in backquotes is a sequence of `benchmarks.wide`.
"""
