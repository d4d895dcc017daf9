"""Columns of numbers from files as people save them. Nothing that might be data is passed over, or taken, in silence.

`delimited` and `workbook` turn a file into rows of text. `read` finds the `header`, picks the columns, turns their
`cells` into numbers, and looks for rows of `totals`.
"""
