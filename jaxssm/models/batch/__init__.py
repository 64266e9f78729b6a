"""A model on each of many series. The series stay in arrays until a user asks for one.

`reading.py` makes `BatchInputs` of a table, `groups.py` sets aside what cannot be fitted, an
`Engine` computes, and `result.py` reports.
"""
