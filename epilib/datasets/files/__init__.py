"""From a file to a table of cells, with a role for each column that is wanted.

Start at `layout`. `source` holds the bytes and `formats` makes rows of them. `heading_row` finds
the names, `selection` keeps the rows that `where` asks for, and `wide` turns dates that run across
into rows. `unusual_columns` is the resort when the usual names are not there.
"""
