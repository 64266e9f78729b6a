"""A model on each of many series. The series stay in arrays until a user asks for one.

`methods.py` has the public calls. `reading.py` makes `BatchInputs` of a table, `groups.py` groups
the series that one model serves, an `Engine` computes for each group, and `result.py` reports.
"""
