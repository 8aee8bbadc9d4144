"""The steps of `read_table`, in the order that `_files/table.py` takes them.

lines       the lines of the file, and how they split into cells
header      the titles, header and columns of text among the first rows
boundaries  where each table of a file begins and ends
columns     which columns to read; `calendars` finds those of numbers that only label the rows
rows        from lines to an array
totals      the last rows, if they are not samples
gaps        missing values, and the codes that mark them
checks      warnings about what was finally read

`options` is what the user asked for, and `notes` what the user is told.
"""
