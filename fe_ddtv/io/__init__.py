"""Files for the command line. Nothing here is public: Python callers bring their own arrays.

A `picture.Picture` is a file's header with a way to read its samples, a `field.Field` presents it
to the solver, and an `output.Output` takes the result back to a file.
"""
